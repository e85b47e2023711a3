import { expect } from 'chai';
import { concat, defer, map, toArray } from 'rxjs';
import { RoutingAdapter, transactional } from '../../../lib';
import { manage } from '../../support/clean-up';
import { conforms, ON_POSTGRES, onMysql } from '../../support/conformance';
import { setUp } from '../../support/fixture';
import * as mongodb from '../../support/mongodb';
import { REPLIES } from '../../support/mongodb-proxy';
import * as mysql from '../../support/mysql';
import { failure, step, value, values } from '../../support/observe';

describe('RoutingAdapter over PostgreSQL, under the conformance suite,', () => {
  conforms({
    open: ({ poolSize, ...adapter }) =>
      new RoutingAdapter({
        targets: { other: setUp().db, own: setUp({ max: poolSize, adapter }).db },
        defaultKey: 'own',
      }),
    ...ON_POSTGRES,
  });
});

mysql.describeMysql('RoutingAdapter over MySQL, under the conformance suite,', () => {
  conforms({
    open: ({ poolSize, ...adapter }) =>
      new RoutingAdapter({
        primary: mysql.setUp({ max: poolSize, adapter }).db,
        replicas: [mysql.setUp().db],
      }),
    ...onMysql('execute'),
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
