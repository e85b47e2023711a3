import {
  addTransactionalDataSource,
  deleteDataSourceByName,
  initializeTransactionalContext,
  runInTransaction,
  StorageDriver,
} from 'typeorm-transactional';
import { findAndSave } from '../../workloads/find-and-save.js';
import type { OpenContender } from '../contender.js';
import { createDataSource, transfer } from './typeorm.js';

initializeTransactionalContext({ storageDriver: StorageDriver.ASYNC_LOCAL_STORAGE });

export async function open(url: string): Promise<OpenContender> {
  const dataSource = await addTransactionalDataSource(createDataSource(url)).initialize();
  return findAndSave({
    transfer,
    transaction: (work) => runInTransaction(() => work(dataSource.manager)),
    close() {
      deleteDataSourceByName('default');
      return dataSource.destroy();
    },
  });
}
