import 'reflect-metadata';
import { DataSource, type EntityManager } from 'typeorm';
import {
  addTransactionalDataSource,
  deleteDataSourceByName,
  initializeTransactionalContext,
  runInTransaction,
  StorageDriver,
} from 'typeorm-transactional';
import type { BalanceRow } from '../workloads/statements.js';
import { withPromises } from '../workloads/with-promises.js';
import type { OpenContender } from './contender.js';
import { POOL_OPTIONS } from './pg-pool.js';

initializeTransactionalContext({ storageDriver: StorageDriver.ASYNC_LOCAL_STORAGE });

export async function open(url: string): Promise<OpenContender> {
  const dataSource = addTransactionalDataSource(
    new DataSource({ type: 'postgres', url, extra: POOL_OPTIONS }),
  );
  await dataSource.initialize();
  const workloads = withPromises<EntityManager | void, BalanceRow[]>({
    transaction: (work) => runInTransaction(work),
    // Its Propagation.NESTED begins a second transaction on another connection. TypeORM's own nesting is a savepoint.
    savepoint: (_, work) => dataSource.manager.transaction(work),
    query: (_, { numbered }, values) => dataSource.query(numbered, values),
    rowsOf: (rows) => rows,
  });
  return {
    workloads,
    close() {
      deleteDataSourceByName('default');
      return dataSource.destroy();
    },
  };
}
