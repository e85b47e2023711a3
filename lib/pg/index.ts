export type { PgBatchQuery, PgQuery } from './query-config';
export { PgAdapter } from './pg-adapter';
