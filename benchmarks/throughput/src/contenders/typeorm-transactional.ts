import 'reflect-metadata';
import { DataSource } from 'typeorm';
import {
  addTransactionalDataSource,
  deleteDataSourceByName,
  initializeTransactionalContext,
  runInTransaction,
  StorageDriver,
} from 'typeorm-transactional';
import { withPromises } from '../workloads/with-promises.mjs';
import { POOL_OPTIONS } from './pg-pool.mjs';

initializeTransactionalContext({ storageDriver: StorageDriver.ASYNC_LOCAL_STORAGE });

export async function open(url) {
  const dataSource = addTransactionalDataSource(
    new DataSource({ type: 'postgres', url, extra: POOL_OPTIONS }),
  );
  await dataSource.initialize();
  const workloads = withPromises({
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
