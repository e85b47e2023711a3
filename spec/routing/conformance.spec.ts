import { expect } from 'chai';
import { concat, concatMap, defer, map, toArray } from 'rxjs';
import { RoutingAdapter, transactional } from '../../lib';
import { type ConformanceSubject, conformanceSuite } from '../../lib/testing';
import { manage } from '../support/clean-up';
import { setUp, SLEEP } from '../support/fixture';
import * as mongodb from '../support/mongodb';
import { REPLIES } from '../support/mongodb-proxy';
import * as mysql from '../support/mysql';
import { failure, step, value, values } from '../support/observe';
import { backends, committed, terminate } from '../support/server';

/** The check after each spec looks for leaks, closes the pools and empties the store. */
const close = () => undefined;
const idsOf = (rows) => rows.map(({ id }) => id);

function conforms(subject: ConformanceSubject<never>) {
  for (const { name, run } of conformanceSuite(subject)) it(name, run);
}

describe('RoutingAdapter over PostgreSQL, under the conformance suite,', () => {
  conforms({
    open: ({ poolSize, ...adapter }) =>
      new RoutingAdapter({
        targets: { other: setUp().db, own: setUp({ max: poolSize, adapter }).db },
        defaultKey: 'own',
      }),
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

mysql.describeMysql('RoutingAdapter over MySQL, under the conformance suite,', () => {
  conforms({
    open: ({ poolSize, ...adapter }) =>
      new RoutingAdapter({
        primary: mysql.setUp({ max: poolSize, adapter }).db,
        replicas: [mysql.setUp().db],
      }),
    close,
    committed: mysql.committed,
    write: (db, id) => db.execute('insert into item values (?)', [id]),
    read: (db) => db.query('select id from item').pipe(map(([rows]) => idsOf(rows))),
    fail: (db) => db.query('insert into item values (null)'),
    sleep: {
      start: (db) => db.query(mysql.SLEEP),
      isRunning: async () => (await mysql.sleepers()).length > 0,
    },
    kill: (db) =>
      db.query('select connection_id() as id').pipe(concatMap(([[{ id }]]) => mysql.look(`kill ${id}`))),
  });
});

mongodb.describeMongodb('RoutingAdapter over MongoDB', () => {
  describe('under the conformance suite,', () => {
    let fixture: Awaited<ReturnType<typeof mongodb.setUp>>;
    conforms({
      async open({ poolSize, ...adapter }) {
        fixture = await mongodb.setUp({ max: poolSize, adapter });
        return new RoutingAdapter({ lookup: () => fixture.db, defaultKey: 'own' });
      },
      close,
      committed: mongodb.committed,
      write: (db, _id) => db.collection('item').insertOne({ _id }),
      read: (db) =>
        db
          .collection('item')
          .find()
          .pipe(
            map(({ _id }) => _id),
            toArray(),
          ),
      fail: (db) => db.collection('item').updateOne({}, { $noSuchOperator: { a: 1 } }),
      failAtCommit: () =>
        step(() => fixture.proxy.inject('commitTransaction', { instead: REPLIES.noSuchTransaction })),
      sleep: {
        start: (db) =>
          defer(() => {
            fixture.proxy.inject('delete', { hold: true });
            return db.collection('item').deleteMany();
          }),
        isRunning: () => fixture.proxy.isHolding(),
      },
    });
  });

  it("has every method of a member's collection", async () => {
    const { db, items } = await mongodb.setUp();
    expect(new RoutingAdapter({ primary: db }).collection('item')).to.have.all.keys(Object.keys(items));
  });

  it("sends one collection's operations to the client of each subscriber's key", async () => {
    const [a, b] = [await mongodb.setUp(), await mongodb.setUp()];
    const db = new RoutingAdapter({ targets: { a: a.db, b: b.db } });
    const { tm } = manage(db);
    const items = db.collection('item');
    const insert = (_id, key) => items.insertOne({ _id }).pipe(db.withKey(key));
    a.proxy.inject('insert', { instead: REPLIES.noSuchTransaction });

    await values(insert(1, 'b').pipe(transactional(tm), db.withKey('b')));
    expect((await failure(insert(2, 'a'))).code).to.equal(REPLIES.noSuchTransaction.code);
    const crossing$ = concat(insert(3, 'b'), insert(4, 'a')).pipe(transactional(tm), db.withKey('b'));
    expect((await failure(crossing$)).code).to.equal('ILLEGAL_TRANSACTION_STATE');
    expect(await value(items.readBatches({}, () => undefined).pipe(db.withKey('b')))).to.equal(1);
    const lent$ = db.use((session) => session.inTransaction());
    expect(await value(lent$.pipe(transactional(tm), db.withKey('b')))).to.equal(true);
    expect(await mongodb.committed()).to.eql([1]);
  });
});
