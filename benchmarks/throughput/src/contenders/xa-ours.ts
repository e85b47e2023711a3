import { createPool as createMysqlPool } from 'mysql2/promise';
import { lastValueFrom } from 'rxjs';
import { MysqlAdapter } from '../../../../dist/adapters/mysql/index.js';
import { PgAdapter } from '../../../../dist/adapters/pg/index.js';
import { XaAdapter } from '../../../../dist/distributed/xa/index.js';
import { POOL_SIZE } from '../workloads/catalogue.js';
import { DEBIT } from '../workloads/statements.js';
import { withObservables } from '../workloads/with-observables.js';
import type { OpenContender } from './contender.js';
import { createPool } from './pg-pool.js';

export async function open(url: string): Promise<OpenContender> {
  const [postgresUrl, mysqlUrl] = url.split(' ');
  const pools = [
    createPool(postgresUrl),
    createMysqlPool({ uri: mysqlUrl, connectionLimit: POOL_SIZE }),
  ] as const;
  const [a, b] = [new PgAdapter(pools[0]), new MysqlAdapter(pools[1])];
  const xa = new XaAdapter({ name: 'bench', resources: { a, b }, log: 'a' });
  await lastValueFrom(xa.setup());
  const workloads = withObservables<unknown>(xa, {
    query: (statement, values) =>
      statement === DEBIT ? a.query(statement.numbered, values) : b.query(statement.positional, values),
  });
  return { workloads, close: () => Promise.all(pools.map((pool) => pool.end())) };
}
