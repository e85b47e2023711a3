export { UnreadableResultError } from '../../core/errors';
export { MysqlAdapter, type MysqlAdapterOptions } from './mysql-adapter';
export type { MysqlBatchQuery } from './query-options';
