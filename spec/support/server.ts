import { Client } from 'pg';
import { startPostgres } from '../../throwaway-servers/postgres';
import type { Database } from '../../throwaway-servers/server';
import { isWithoutServers, needServer } from './without-servers';

const SCHEMA = `
  create table item (id int primary key, xid bigint default txid_current());
  create table deferred (id int unique deferrable initially deferred);
  create table gated (gate int);
  create function wait_at_gate() returns trigger language plpgsql as
    $$ begin perform pg_advisory_xact_lock_shared(new.gate); return new; end $$;
  create constraint trigger at_commit after insert on gated deferrable initially deferred
    for each row execute function wait_at_gate();
`;

let database: Database;
let witness: Client;

export async function startServer() {
  database = await startPostgres();
  witness = new Client({ connectionString: database.url });
  await witness.connect();
  await witness.query(SCHEMA);
}

export async function stopServer() {
  await witness?.end();
  await database?.stop();
}

export function serverUrl() {
  needServer();
  return database.url;
}

let lastLook: Promise<unknown> = Promise.resolve();

/** Runs SQL on a connection that the library knows nothing of. */
export function look(sql: string, values?: unknown[]) {
  needServer();
  if (isWithoutServers) return Promise.resolve([]);
  const rows = lastLook.then(async () => (await witness.query(sql, values)).rows);
  lastLook = rows.catch(() => undefined);
  return rows;
}

/** The committed ids of `item`. */
export async function committed(): Promise<number[]> {
  return (await look('select id from item order by id')).map(({ id }) => id);
}

/** The specs' other connections that match a condition on `pg_stat_activity`. */
export function backends(condition: string) {
  return look(
    `select pid, state, query from pg_stat_activity
      where application_name = $1 and pid <> pg_backend_pid() and ${condition}`,
    [database.schema],
  );
}

/** Waits for a state of the server, which sends no event for it, by asking until it holds. */
export async function until(what: string, holds: () => Promise<boolean> | boolean) {
  const deadline = Date.now() + 10_000;
  while (!(await holds())) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting until ${what}.`);
    await new Promise(setImmediate);
  }
}

export const untilSleeping = () =>
  until('a statement sleeps', async () => (await backends("wait_event = 'PgSleep'")).length > 0);

export const untilBlocked = (count = 1) =>
  until(
    'statements wait for a lock',
    async () => (await backends("wait_event_type = 'Lock'")).length >= count,
  );

export const terminate = (pid: number) => look('select pg_terminate_backend($1)', [pid]);

/** A lock that holds up `pass`, and the COMMIT of a transaction that ran `atCommit`, until it is opened. */
export async function closeGate() {
  const key = 1 + Math.floor(Math.random() * 2 ** 30);
  await look('select pg_advisory_lock($1)', [key]);
  return {
    pass: `select pg_advisory_xact_lock_shared(${key})`,
    atCommit: `insert into gated values (${key})`,
    open: () => look('select pg_advisory_unlock($1)', [key]),
  };
}
