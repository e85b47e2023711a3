import { expect } from 'chai';
import { knex } from 'knex';
import { concatMap, Subject } from 'rxjs';
import { IllegalTransactionStateError, transactional } from '../../../lib';
import { TestTransaction } from '../../../lib/testing';
import { boom, deferred, failure, watch } from '../../support/observe';
import { until } from '../../support/server';
import { SERVERS } from './servers';

const add = (id: number) => `insert into item (id) values (${id})`;

for (const server of SERVERS) {
  const { committed, look, send, sql } = server;

  server.describe(`what db.pool keeps apart on ${server.name}`, () => {
    async function setUp(max: number) {
      const fixture = server.setUp({ max });
      const connection = await server.connect(fixture.db.pool);
      const say = async (...texts: string[]) => {
        for (const text of texts) await send(connection, text);
      };
      return { ...fixture, say };
    }

    it("refuses another transaction's statements on a connection that has a savepoint open", async () => {
      const { tm, say } = await setUp(2);
      const [begun, refused] = [deferred(), deferred()];
      const first = tm.run(async () => {
        await say('begin', add(1)).then(begun.resolve);
        await refused.promise.then(() => say(add(2), 'commit'));
      });
      await begun.promise;
      const outcomes = await Promise.allSettled(
        [add(9), 'rollback', 'commit'].map((text) => tm.run(() => say(text))),
      );
      refused.resolve();
      await first;
      for (const { reason } of outcomes) expect(reason).to.be.instanceOf(IllegalTransactionStateError);
      expect(await committed()).to.eql([1, 2]);
    });

    it('keeps to its savepoint under a new transaction that was opened inside it', async () => {
      const { tm, say } = await setUp(2);
      await tm.run(async () => {
        await say('begin');
        await tm.run(() => say(add(1)), { propagation: 'REQUIRES_NEW' });
        await say('rollback', add(2));
      });
      expect(await committed()).to.eql([2]);
    });

    it('leaves no session lock in the pool that was taken in a transaction', async () => {
      const { tm, say } = await setUp(1);
      const isFree = () => until('the lock is free', async () => (await look(sql.isLockFree))[0].free === 1);
      await say('begin', sql.lock, add(1), 'commit').then(isFree);
      await tm.run(() => say(sql.lock, add(2))).then(isFree);
      expect(await committed()).to.eql([1, 2]);
    });

    it('keeps a test transaction and its writes after a setting in a transaction', async () => {
      const { db, tm, say } = await setUp(1);
      const transaction = new TestTransaction(db);
      await transaction.begin();
      await tm.run(() => say(server.dialect === 'pg' ? "set work_mem = '8MB'" : 'set @a = 1', add(1)));
      const rows = await send(db.pool, 'select id from item');
      await transaction.end();
      expect([rows, await committed()]).to.eql([[{ id: 1 }], []]);
    });

    it("runs a query builder in the subscriber's transaction, whoever feeds the source", async () => {
      const { db, tm } = server.setUpWithCallbacks({ max: 2 });
      const orm = knex({ client: server.dialect === 'pg' ? 'pg' : 'mysql2', connectionPool: db.pool });
      const hot = new Subject<number>();
      const insert = (id: number) => orm('item').insert({ id });
      const run = watch(hot.pipe(concatMap(insert), transactional(tm)));
      await failure(tm.run(() => (hot.next(1), Promise.reject(boom))));
      hot.next(2);
      expect(await committed()).to.eql([]);
      hot.complete();
      await run.ended;
      expect(await committed()).to.eql([1, 2]);
    });
  });
}
