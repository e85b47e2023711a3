import type { ContextKey } from '../../core/context/context';

/**
 * Set while an ORM migrates or syncs a schema. Outside a transaction, its BEGIN then goes to a pinned connection as it
 * is, because MySQL commits at each DDL statement and a scope would report that as an error.
 */
export const IS_MIGRATING: ContextKey<boolean> = { fallback: false };
