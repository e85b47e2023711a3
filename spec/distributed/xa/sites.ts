/** Two servers of each kind, which the specs of two-phase commit may crash, and what a witness sees on them. */
import { randomBytes } from 'node:crypto';
import type { Suite } from 'mocha';
import { createPool } from 'mysql2/promise';
import { Pool } from 'pg';
import { noop } from 'rxjs';
import { mysqlIsMissing, startMysql } from '../../../throwaway-servers/mysql';
import { postgresIsMissing, startPostgres } from '../../../throwaway-servers/postgres';
import type { Database } from '../../../throwaway-servers/server';
import { onServer } from '../../support/mysql';
import { describeIfPresent } from '../../support/skips';

/** The name of the specs' XaAdapter. On a server of your own, no other run has it. */
export const NAME = `spec-${randomBytes(4).toString('hex')}`;

export type Site = ReturnType<typeof postgresSite> | ReturnType<typeof mysqlSite>;

export function postgresSite(database: Database) {
  const witness = new Pool({ connectionString: database.url, max: 2 }).on('error', noop);
  const look = async (text: string) => (await witness.query({ text, rowMode: 'array' })).rows;
  return {
    kind: 'pg' as const,
    database,
    look,
    /** The branches that are prepared, each as the server's commands name it. */
    prepared: async (name = NAME) =>
      (await look(`select gid from pg_prepared_xacts where gid like '%${name}%'`)).map(([gid]) => `'${gid}'`),
    resolve: (branch: string, verb: string) => look(`${verb} prepared ${branch}`),
    busy: async () =>
      look(
        `select pid from pg_stat_activity where application_name = '${database.schema}'
          and pid <> pg_backend_pid() and state <> 'idle'`,
      ),
    close: () => witness.end(),
  };
}

export function mysqlSite(database: Database) {
  const witness = createPool({ uri: database.url, connectionLimit: 1, rowsAsArray: true });
  const look = async (sql: string) => (await witness.query(sql))[0] as never[][];
  return {
    kind: 'mysql' as const,
    database,
    look,
    prepared: async (name = NAME) =>
      (await look('xa recover'))
        .map(([, length, , data]) => `'${String(data).slice(0, length)}','${String(data).slice(length)}'`)
        .filter((xid) => xid.includes(name)),
    resolve: (branch: string, verb: string) => look(`xa ${verb} ${branch}`),
    busy: () =>
      look(
        `select id from information_schema.processlist
          where db = database() and id <> connection_id() and command <> 'Sleep'`,
      ),
    close: () => witness.end(),
  };
}

export const sites = {} as Record<'pg' | 'pg2' | 'mysql' | 'mysql2', Site>;

export const committedOn = async (site: Site): Promise<number[]> =>
  (await site.look('select id from item order by id')).map(([id]) => id);

let starting: Promise<unknown> | undefined;

const startSites = () =>
  Promise.all(
    ['pg', 'pg2', 'mysql', 'mysql2'].map(async (key) => {
      const isPostgres = key.startsWith('pg');
      sites[key] = isPostgres ? postgresSite(await startPostgres()) : mysqlSite(await startMysql());
      await sites[key].look('create table item (id int primary key)');
      if (isPostgres)
        await sites[key].look('create table deferred (id int unique deferrable initially deferred)');
    }),
  );

export function describeXa(title: string, body: (this: Suite) => void) {
  describeIfPresent(
    'PostgreSQL and MariaDB',
    postgresIsMissing ?? mysqlIsMissing,
    onServer(title),
    function () {
      before(function () {
        this.timeout(120_000);
        return (starting ??= startSites());
      });
      body.call(this);
    },
  );
}

after(() => Promise.all(Object.values(sites).map((site) => site.close().then(site.database.stop))));
