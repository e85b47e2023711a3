import { expect } from 'chai';
import type { Suite } from 'mocha';
import { createPool, type PoolOptions } from 'mysql2';
import { type Connection, createConnection } from 'mysql2/promise';
import { map } from 'rxjs';
import { mysqlIsMissing, startMysql } from '../../throwaway-servers/mysql';
import type { Database } from '../../throwaway-servers/server';

import { MysqlAdapter, type MysqlAdapterOptions } from '../../lib/adapters/mysql';
import { afterSpec, manage } from './clean-up';
import { startRelay } from './relay';
import { until } from './server';
import { describeIfPresent } from './skips';

/** Unlike SLEEP() alone, it fails when it is killed. */
export const SLEEP = 'select count(*) from (select sleep(60) union all select sleep(60)) as nap';

const SCHEMA = `
  create table item (id int primary key) engine = InnoDB;
  create table account (id int primary key, balance int not null) engine = InnoDB;
  create table untransactional (id int) engine = MyISAM`;

const RESET = `
  delete from item; delete from untransactional; drop table if exists scratch;
  replace into account values (1, 100), (2, 100)`;

let database: Database;
let witness: Connection;

/** Whether the server is MySQL 5.7, where it is usually MariaDB. */
export const isMysql57 = !!process.env.MYSQL_PACKAGE;

/** `.ci/run` picks the specs to run on MySQL by this ending. */
export const onServer = (title: string) => (isMysql57 ? `${title} [MySQL 5.7]` : title);

export function describeMysql(title: string, body: (this: Suite) => void) {
  describeIfPresent('MariaDB or MySQL', mysqlIsMissing, onServer(title), function () {
    before(async function () {
      this.timeout(120_000);
      if (database) return;
      database = await startMysql();
      witness = await createConnection({ uri: database.url, multipleStatements: true });
      await look(`${SCHEMA}; ${RESET}`);
    });
    beforeEach(() => afterSpec('data', () => look(RESET)));
    body.call(this);
  });
}

export const mysqlUrl = () => database.url;

export async function stopMysql() {
  await witness?.end();
  await database?.stop();
}

/** Whether the specs may change what other users of the server would notice. */
export const isThrowaway = !process.env.MYSQL_URL;

/** Runs SQL on a connection that the library knows nothing of. */
export const look = async (sql: string, values?: unknown[]) =>
  (await witness.query(sql, values))[0] as never[];

/** The committed ids of `item`. */
export const committed = async () =>
  (await look('select id from item order by id')).map(({ id }) => id as number);

/** The ids of the specs' other connections that match a condition on the process list. */
export async function threads(condition: string) {
  const sql = `select id as id from information_schema.processlist
    where db = database() and id <> connection_id() and ${condition}`;
  return (await look(sql)).map(({ id }) => id as number);
}

export const sleepers = () => threads("state = 'User sleep'");
export const untilSleeping = () => until('a statement sleeps', async () => (await sleepers()).length > 0);

export const untilRunning = (text: string) =>
  until(`${text} runs`, async () => (await threads(`info like '${text}%'`)).length > 0);

/** Another client, with a transaction of its own. */
export async function rival() {
  const connection = await createConnection(database.url);
  afterSpec('managers', () => connection.end());
  await connection.query('begin');
  return connection;
}

export async function startProxy() {
  const url = new URL(database.url);
  const relay = await startRelay(`${url.hostname}:${url.port || 3306}`, {
    // The answer to COM_SET_OPTION.
    isInterim: (reply) => reply.length === 9 && reply[4] === 0xfe,
  });
  url.host = relay.address;
  return { ...relay, pool: { uri: url.href } };
}

interface Setup {
  max?: number;
  style?: 'promise' | 'callback';
  pool?: PoolOptions;
  adapter?: MysqlAdapterOptions;
}

/** The ways in which a batch can be sent. */
export const BATCH_PATHS: Record<string, Setup> = {
  'one by one': {},
  'on a pool with multipleStatements': { pool: { multipleStatements: true } },
  'with combineStatements': { adapter: { combineStatements: true } },
};

/** A pool, an adapter and a manager, which are checked for leaks after the spec. */
export function setUp({ max = 4, style = 'promise', pool: poolOptions, adapter }: Setup = {}) {
  const core = createPool({ uri: database.url, connectionLimit: max, ...poolOptions });
  const pool = core.promise();
  const db = new MysqlAdapter(style === 'promise' ? pool : core, adapter);

  /** The text of everything given to the driver, in order. */
  const sent: string[] = [];
  /** Lets a spec act on a text as it is sent, or swap it for another. */
  const wiretap = { rewrite: (text: string): string | void => text };
  const counts = { opened: 0 };
  core.on('connection', (connection) => {
    counts.opened++;
    const { addCommand } = connection;
    connection.addCommand = function (command) {
      if (command.sql) {
        sent.push(command.sql);
        command.sql = wiretap.rewrite(command.sql) ?? command.sql;
      }
      return addCommand.call(this, command);
    };
  });

  afterSpec('leaks', async () => {
    expect(core._allConnections.length - core._freeConnections.length, 'connections out').to.equal(0);
    expect(core._connectionQueue.length, 'requests waiting for the pool').to.equal(0);
    for (const idle of core._freeConnections.toArray()) {
      const [{ serverStatus }] = await idle.promise().query('do 0');
      expect(serverStatus & 1, 'a free connection is in a transaction').to.equal(0);
    }
    await until('no connection is busy', async () => (await threads("command <> 'Sleep'")).length === 0);
  });
  afterSpec('pools', () => pool.end());

  const scalar = (sql: string) => db.query({ sql, rowsAsArray: true }).pipe(map(([rows]) => rows[0][0]));
  const insert = (id: number) => db.query('insert into item values (?)', [id]).pipe(map(() => id));
  return {
    pool,
    db,
    ...manage(db),
    sent,
    wiretap,
    counts,
    insert,
    scalar,
    id$: scalar('select connection_id()'),
  };
}
