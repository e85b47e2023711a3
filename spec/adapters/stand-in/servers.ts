import * as pg from '../../support/fixture';
import * as mysql from '../../support/mysql';
import * as server from '../../support/server';

/** The two SQL servers behind one face. `send` gives a statement's rows, on a pool or a connection. */
export const SERVERS = [
  {
    name: 'PostgreSQL',
    dialect: 'pg',
    describe: (title: string, body: () => void) => describe(title, body),
    setUp: pg.setUp,
    setUpWithCallbacks: pg.setUp,
    committed: server.committed,
    look: server.look,
    connect: (pool) => pool.connect(),
    send: async (target, sql: string) => (await target.query(sql)).rows,
    sleep: pg.SLEEP,
    untilSleeping: server.untilSleeping,
    sql: {
      id: 'select pg_backend_pid() as id',
      lock: 'select pg_advisory_lock(77001)',
      isLockFree: 'select pg_try_advisory_xact_lock(77001)::int as free',
      lookBack: 'select lastval()',
      kill: (id: number) => `select pg_terminate_backend(${id})`,
    },
  },
  {
    name: 'MariaDB',
    dialect: 'mysql',
    describe: mysql.describeMysql,
    setUp: mysql.setUp,
    setUpWithCallbacks: (setup = {}) => mysql.setUp({ ...setup, style: 'callback' }),
    committed: mysql.committed,
    look: mysql.look,
    connect: (pool) => pool.getConnection(),
    send: async (target, sql: string) => (await target.query(sql))[0],
    sleep: mysql.SLEEP,
    untilSleeping: mysql.untilSleeping,
    sql: {
      id: 'select connection_id() as id',
      lock: 'select get_lock(database(), 0)',
      isLockFree: 'select is_free_lock(database()) as free',
      lookBack: 'select last_insert_id()',
      kill: (id: number) => `kill ${id}`,
    },
  },
];
