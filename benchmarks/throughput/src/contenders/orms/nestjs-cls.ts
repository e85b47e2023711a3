import { TransactionHost } from '@nestjs-cls/transactional';
import type { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { findAndSave } from '../../workloads/find-and-save.js';
import type { OpenContender } from '../contender.js';
import { startApplication } from '../nestjs-cls.js';
import { createDataSource, transfer } from './typeorm.js';

export async function open(url: string): Promise<OpenContender> {
  const dataSource = await createDataSource(url).initialize();
  const app = await startApplication(dataSource);
  const host = app.get<TransactionHost<TransactionalAdapterTypeOrm>>(TransactionHost);
  return findAndSave({
    transfer,
    transaction: (work) => host.withTransaction(() => work(host.tx)),
    close: () => app.close().then(() => dataSource.destroy()),
  });
}
