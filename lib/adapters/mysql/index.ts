export { MysqlAdapter } from './mysql-adapter';
export type { MysqlBatchQuery } from './query-options';
