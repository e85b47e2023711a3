import { concatMap, defer, map, toArray } from 'rxjs';
import { type ConformanceSubject, conformanceSuite } from '../../lib/testing';
import { PG_PATHS, setUp, SLEEP } from '../support/fixture';
import * as mongodb from '../support/mongodb';
import { REPLIES } from '../support/mongodb-proxy';
import * as mysql from '../support/mysql';
import { step } from '../support/observe';
import { backends, committed, terminate } from '../support/server';

/** The check after each spec looks for leaks, closes the pools and empties the store. */
const close = () => undefined;
const idsOf = (rows) => rows.map(({ id }) => id);

function conforms(subject: ConformanceSubject<never>) {
  for (const { name, run } of conformanceSuite(subject)) it(name, run);
}

for (const [path, setup] of Object.entries(PG_PATHS))
  describe(`PgAdapter, ${path}, under the conformance suite,`, () => {
    conforms({
      open: ({ poolSize, ...adapter }) =>
        setUp({ ...setup, max: poolSize, adapter: { ...setup.adapter, ...adapter } }).db,
      close,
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
    });
  });

for (const [style, method, pool] of [
  ['promise', 'query', {}],
  ['promise', 'query', { multipleStatements: true }],
  ['callback', 'execute', {}],
] as const) {
  mysql.describeMysql(
    `MysqlAdapter with a ${style} pool ${JSON.stringify(pool)} and ${method}(), under the conformance suite,`,
    () => {
      conforms({
        open: ({ poolSize, ...adapter }) => mysql.setUp({ max: poolSize, style, pool, adapter }).db,
        close,
        committed: mysql.committed,
        write: (db, id) => db[method]('insert into item values (?)', [id]),
        read: (db) => db[method]('select id from item').pipe(map(([rows]) => idsOf(rows))),
        fail: (db) => db[method]('insert into item values (null)'),
        sleep: {
          start: (db) => db[method](mysql.SLEEP),
          isRunning: async () => (await mysql.sleepers()).length > 0,
        },
        kill: (db) =>
          db[method]('select connection_id() as id').pipe(
            concatMap(([[{ id }]]) => mysql.look(`kill ${id}`)),
          ),
      });
    },
  );
}

mongodb.describeMongodb('MongoAdapter, under the conformance suite,', () => {
  let fixture: Awaited<ReturnType<typeof mongodb.setUp>>;
  conforms({
    open: async ({ poolSize, ...adapter }) => (fixture = await mongodb.setUp({ max: poolSize, adapter })).db,
    close,
    committed: mongodb.committed,
    write: (_, id) => fixture.insert(id),
    read: () =>
      fixture.items.find().pipe(
        map(({ _id }) => _id),
        toArray(),
      ),
    fail: () => fixture.items.updateOne({}, { $noSuchOperator: { a: 1 } }),
    failAtCommit: () =>
      step(() => fixture.proxy.inject('commitTransaction', { instead: REPLIES.noSuchTransaction })),
    sleep: {
      start: () =>
        defer(() => {
          fixture.proxy.inject('delete', { hold: true });
          return fixture.items.deleteMany();
        }),
      isRunning: () => fixture.proxy.isHolding(),
    },
  });
});
