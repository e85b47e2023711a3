import { concatMap, map } from 'rxjs';
import { type ConformanceSubject, conformanceSuite } from '../../lib/testing';
import { SLEEP } from './fixture';
import * as mysql from './mysql';
import { backends, committed, terminate } from './server';

const idsOf = (rows) => rows.map(({ id }) => id);

/** The check after each spec looks for leaks, closes the pools and empties the store, so there is nothing to close. */
export function conforms(subject: Omit<ConformanceSubject<never>, 'close'>) {
  for (const { name, run } of conformanceSuite({ ...subject, close: () => undefined })) it(name, run);
}

/** All of a subject but `open`. */
export const ON_POSTGRES = {
  committed,
  write: (db, id) => db.query('insert into item values ($1)', [id]),
  read: (db) => db.query('select id from item').pipe(map(({ rows }) => idsOf(rows))),
  fail: (db) => db.query('insert into item values (null)'),
  failAtCommit: (db) => db.query('insert into deferred values (1), (1)'),
  sleep: {
    start: (db) => db.query(SLEEP),
    isRunning: async () => (await backends("wait_event = 'PgSleep'")).length > 0,
  },
  kill: (db) =>
    db.query('select pg_backend_pid() as pid').pipe(concatMap(({ rows }) => terminate(rows[0].pid))),
};

export const onMysql = (method: 'query' | 'execute') => ({
  committed: mysql.committed,
  write: (db, id) => db[method]('insert into item values (?)', [id]),
  read: (db) => db[method]('select id from item').pipe(map(([rows]) => idsOf(rows))),
  fail: (db) => db[method]('insert into item values (null)'),
  sleep: {
    start: (db) => db[method](mysql.SLEEP),
    isRunning: async () => (await mysql.sleepers()).length > 0,
  },
  kill: (db) =>
    db[method]('select connection_id() as id').pipe(concatMap(([[{ id }]]) => mysql.look(`kill ${id}`))),
});
