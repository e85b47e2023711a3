import 'reflect-metadata';
import { ClsPluginTransactional, Propagation, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import type { INestApplicationContext } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClsModule } from 'nestjs-cls';
import { DataSource } from 'typeorm';
import type { BalanceRow } from '../workloads/statements.js';
import { withPromises } from '../workloads/with-promises.js';
import type { OpenContender } from './contender.js';
import { POOL_OPTIONS } from './pg-pool.js';

export async function open(url: string): Promise<OpenContender> {
  const dataSource = await new DataSource({ type: 'postgres', url, extra: POOL_OPTIONS }).initialize();
  const app = await startApplication(dataSource);
  const host = app.get<TransactionHost<TransactionalAdapterTypeOrm>>(TransactionHost);
  const workloads = withPromises<void, BalanceRow[]>({
    transaction: (work) => host.withTransaction(work),
    savepoint: (_, work) => host.withTransaction(Propagation.Nested, work),
    query: (_, { numbered }, values) => host.tx.query(numbered, values),
    rowsOf: (rows) => rows,
  });
  return { workloads, close: () => app.close().then(() => dataSource.destroy()) };
}

export function startApplication(dataSource: DataSource): Promise<INestApplicationContext> {
  const database = {
    module: class DatabaseModule {},
    providers: [{ provide: DataSource, useValue: dataSource }],
    exports: [DataSource],
  };
  const plugin = new ClsPluginTransactional({
    imports: [database],
    adapter: new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource }),
  });
  return NestFactory.createApplicationContext(
    { module: class AppModule {}, imports: [ClsModule.forRoot({ plugins: [plugin] })] },
    { logger: false, abortOnError: false },
  );
}
