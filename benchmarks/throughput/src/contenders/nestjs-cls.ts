import 'reflect-metadata';
import { ClsPluginTransactional, Propagation, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { NestFactory } from '@nestjs/core';
import { ClsModule } from 'nestjs-cls';
import { DataSource } from 'typeorm';
import { withPromises } from '../workloads/with-promises.mjs';
import { POOL_OPTIONS } from './pg-pool.mjs';

export async function open(url) {
  const dataSource = await new DataSource({ type: 'postgres', url, extra: POOL_OPTIONS }).initialize();
  const app = await startApplication(dataSource);
  const host = app.get(TransactionHost);
  const workloads = withPromises({
    transaction: (work) => host.withTransaction(work),
    savepoint: (_, work) => host.withTransaction(Propagation.Nested, work),
    query: (_, { numbered }, values) => host.tx.query(numbered, values),
    rowsOf: (rows) => rows,
  });
  return { workloads, close: () => app.close().then(() => dataSource.destroy()) };
}

function startApplication(dataSource) {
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
