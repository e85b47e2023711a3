import { adapterOf, joinTypeOrm } from '../../../lib/integrations/typeorm';
import type { MysqlAdapter } from '../../../lib/adapters/mysql';
import { afterSpec, manage } from '../../support/clean-up';
import { boom } from '../../support/observe';
import { adapterFor, type OrmServer } from '../orm/fixture';
import { dataSourceFor, Wallet } from './subject';

export const fail = () => Promise.reject(boom);
export const wallet = (id: number, balance = 0) => ({ id, balance });
export const FOR_UPDATE = { where: { id: 1 }, lock: { mode: 'pessimistic_write' } } as const;

/** A DataSource on its own pool, joined after `initialize()`. */
export async function joined(
  server: OrmServer,
  { max = 4, sync = false, adapter = {}, defaults = undefined, ...options } = {},
) {
  const source = await dataSourceFor(server.site(max), options).initialize();
  const wallets = source.getRepository(Wallet);
  const db = adapterOf(source, adapter);
  const { tm, reported } = manage(db, defaults);
  joinTypeOrm(source, tm);
  if (sync) await source.synchronize();
  /** A query runner that is released after the spec. */
  const runner = (mode?) => {
    const made = source.createQueryRunner(mode);
    afterSpec('managers', () => made.release());
    return made;
  };
  return { source, wallets, db, tm, reported, runner };
}

/** A DataSource on `db.pool`, neither initialized nor joined. */
export function onStandIn(server: OrmServer, options = {}, db = adapterFor(server.site())) {
  const driver = {
    Pool: function () {
      return db.pool;
    },
    createPool: () => (db as MysqlAdapter).pool.pool,
  };
  return { source: dataSourceFor(server.site(), { driver, ...options }), db, ...manage(db) };
}

/** Drops the tables after the spec, in this order. */
export function dropLater({ look }: OrmServer, ...tables: string[]) {
  afterSpec('data', async () => {
    for (const table of tables) await look(`drop table if exists ${table}`);
  });
}
