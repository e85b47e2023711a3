export { UnreadableResultError } from '../../core/errors';
export type { PgBatchQuery, PgQuery } from './query-config';
export { PgAdapter, type PgAdapterOptions } from './pg-adapter';
