/** The members of Drizzle that are not public and that the integration relies on. `sessionOf` checks them. */
import type { SqlFamily } from '../../adapters/sql/sql-connection';
import { invalid } from '../../core/options/checks';
import { cannotJoin } from '../orm/find-database';

export const CALLER = 'joinDrizzle()';

/** Drizzle's classes carry their names under this key, the same in its ESM and CommonJS builds. */
const ENTITY_KIND = Symbol.for('drizzle:entityKind');

const FAMILIES = new Map<unknown, SqlFamily>([
  ['NodePgSession', 'postgresql'],
  ['MySql2Session', 'mysql'],
]);

/** The options of `transaction()`, on either server. */
export interface TransactionConfig {
  readonly isolationLevel?: string;
  readonly accessMode?: string;
  readonly deferrable?: boolean;
  readonly withConsistentSnapshot?: boolean;
}

export type Transact = (work: (handle: Handle) => unknown, config?: TransactionConfig) => Promise<unknown>;

/** The `tx` that a transaction's callback gets. */
export interface Handle {
  transaction: Transact;
}

/** The methods of Drizzle's `Cache`, and the copy of `onMutate` that is `$cache.invalidate`. */
export interface QueryCache {
  get: (...args: unknown[]) => Promise<unknown>;
  put: (...args: unknown[]) => Promise<unknown>;
  onMutate: (...args: unknown[]) => Promise<unknown>;
  invalidate?: (...args: unknown[]) => Promise<unknown>;
}

/** What all builders of one Drizzle instance send their statements through. */
export interface Session {
  client: object;
  cache?: QueryCache;
  logger?: { logQuery: () => void };
  readonly dialect: { migrate: (...args: unknown[]) => Promise<unknown> };
  prepareQuery?: (...args: unknown[]) => unknown;
  transaction: Transact;
}

/** The session of a Drizzle instance, and the kind of server that its driver is for. */
export function sessionOf(orm: unknown): { session: Session; family: SqlFamily } {
  const session = (orm as { session?: Partial<Session> } | null | undefined)?.session;
  const kind = kindOf(session);
  if (!session || !kind) throw invalid(`first argument of ${CALLER}`, orm, 'what drizzle() returns');
  const family = FAMILIES.get(kind);
  if (!family) {
    throw cannotJoin(
      CALLER,
      `Its driver (${kind}) cannot use db.pool. Take drizzle() from drizzle-orm/node-postgres or drizzle-orm/mysql2.`,
    );
  }
  const methods = [session.transaction, session.prepareQuery, session.dialect?.migrate];
  if (!session.client || methods.some((method) => typeof method !== 'function'))
    throw cannotJoin(CALLER, 'This version of drizzle-orm is not supported. Use one in the peer range.');
  return { session: session as Session, family };
}

/** The session's cache, unless it is the placeholder that Drizzle has where none was given. */
export function cacheOf({ cache }: Session): QueryCache | undefined {
  return kindOf(cache) === 'NoopCache' ? undefined : cache;
}

/** The placeholder that Drizzle has where no logger was given. Unlike a user's, it belongs to one session. */
export function idleLoggerOf({ logger }: Session): Session['logger'] {
  return kindOf(logger) === 'NoopLogger' ? logger : undefined;
}

function kindOf(entity: object | null | undefined): string | undefined {
  return (entity?.constructor as { [ENTITY_KIND]?: string } | undefined)?.[ENTITY_KIND];
}
