import { expect } from 'chai';
import { once } from 'node:events';
import {
  CannotCreateTransactionError,
  IllegalTransactionStateError,
  TransactionClosedError,
} from '../../../lib';
import { boom, deferred, failure, value } from '../../support/observe';
import { until } from '../../support/server';
import { SERVERS } from './servers';

const add = (id: number) => `insert into item (id) values (${id})`;

for (const server of SERVERS) {
  const { committed, look, send, sql } = server;

  server.describe(`a connection from db.pool for ${server.name}`, () => {
    async function setUp(setup = {}) {
      const fixture = server.setUp({ max: 1, ...setup });
      const connection = await server.connect(fixture.db.pool);
      const say = async (...texts: string[]) => {
        let rows;
        for (const text of texts) rows = await send(connection, text);
        return rows;
      };
      /** Resolves once the only connection is back in the pool. */
      const isBack = () => send(fixture.pool, 'select 1');
      return { ...fixture, connection, say, isBack };
    }

    it('serves two open transactions in turn, each in its own', async () => {
      const { tm, say } = await setUp({ max: 2 });
      const [first, second] = [deferred(), deferred()];
      await Promise.all([
        tm.run(async () => {
          await say(add(1)).then(first.resolve);
          await second.promise.then(() => say(add(3)));
        }),
        failure(
          tm.run(async () => {
            await first.promise.then(() => say(add(2))).then(second.resolve);
            throw boom;
          }),
        ),
      ]);
      expect(await committed()).to.eql([1, 3]);
    });

    it('makes the commit wait for statements that nobody awaited', async () => {
      const { tm, say } = await setUp();
      await tm.run(() => void [add(1), add(2)].map((text) => say(text)));
      expect(await committed()).to.eql([1, 2]);
    });

    it('keeps the order of statements that nobody awaited outside a transaction', async () => {
      const { say, connection } = await setUp({ max: 4 });
      const texts = [
        add(1),
        'begin',
        add(2),
        'rollback',
        'begin',
        add(3),
        'commit',
        'update item set id = id * 10',
      ];
      const sent = texts.map((text) => say(text));
      connection.release();
      await Promise.all(sent);
      expect(await committed()).to.eql([10, 30]);
    });

    it('sends to the transaction begun on it, whatever the context', async () => {
      const { tm, say } = await setUp();
      await say('begin');
      await tm.run(() => say(add(1)));
      expect(await committed()).to.eql([]);
      await say('commit');
      expect(await committed()).to.eql([1]);
    });

    it('cannot end the outer transaction, however that is spelt', async () => {
      const { tm, db, say } = await setUp({ pool: { multipleStatements: true } });
      const irregular = [
        'commit and chain',
        'select 1; commit',
        `begin; ${add(9)}; commit`,
        'rollback and chain',
      ];
      const work = tm.run(async () => {
        await say(add(1), '/* done */ COMMIT WORK ;', '-- now\ncommit', 'rollback', add(2));
        for (const text of irregular) {
          expect(await failure(say(text))).to.be.instanceOf(IllegalTransactionStateError);
          await say('begin');
          expect(await failure(say(text))).to.be.instanceOf(IllegalTransactionStateError);
          await say('commit');
        }
        for (const text of [...irregular, 'begin', 'commit', 'rollback'])
          expect(await failure(send(db.pool, text))).to.be.instanceOf(IllegalTransactionStateError);
        expect(await say("select id from item where 'a' <> '; commit' -- ; commit")).to.have.length(2);
        throw boom;
      });
      expect(await failure(work)).to.equal(boom);
      expect(await committed()).to.eql([]);
    });

    it('refuses a second BEGIN, and keeps the first', async () => {
      const { say } = await setUp();
      await say('begin', add(1));
      expect(await failure(say('begin'))).to.be.instanceOf(IllegalTransactionStateError);
      await say('rollback');
      expect(await committed()).to.eql([]);
    });

    it('runs nothing that was issued behind a BEGIN that is refused', async () => {
      const { tm, say } = await setUp();
      const begin =
        server.dialect === 'pg'
          ? ['begin isolation level serializable']
          : ['set transaction isolation level serializable', 'begin'];
      await tm.run(() => Promise.allSettled([...begin, add(1)].map((text) => say(text))));
      expect(await committed()).to.eql([]);
    });

    it('begins a real transaction with the modes that were asked for', async () => {
      const { say, sent } = await setUp();
      const modes = 'set transaction isolation level serializable, read only';
      await say(...(server.dialect === 'pg' ? ['begin', modes] : [modes, 'begin']));
      expect((await failure(say(add(1)))).message).to.match(/read.only/i);
      await say('rollback', add(2));
      expect(sent[0]).to.include('ISOLATION LEVEL SERIALIZABLE');
      expect(await committed()).to.eql([2]);
    });

    it('rolls back when it is released with its transaction open, and then refuses statements', async () => {
      const { tm, db, say, connection, insert, isBack } = await setUp();
      await say('begin', add(1));
      connection.release();
      expect(await failure(say(add(2)))).to.be.instanceOf(TransactionClosedError);
      await tm.run(async () => {
        const inner = await server.connect(db.pool);
        await send(inner, 'begin');
        await send(inner, add(3));
        inner.release();
        await value(insert(4));
      });
      await isBack();
      expect(await committed()).to.eql([4]);
    });

    it('fails its statements and its COMMIT once the outer transaction has given up on it', async () => {
      const { tm, say } = await setUp();
      expect(await failure(tm.run(() => say('begin', add(1))))).to.be.instanceOf(
        IllegalTransactionStateError,
      );
      expect(await failure(say(add(2)))).to.be.instanceOf(TransactionClosedError);
      expect(await failure(say('commit'))).to.be.instanceOf(TransactionClosedError);
      await say('rollback', add(3));
      expect(await committed()).to.eql([3]);
    });

    it('has its running statement stopped by an abort', async () => {
      const { tm, say, connection } = await setUp();
      const controller = new AbortController();
      const work = failure(tm.run(() => say('begin', add(1), server.sleep), { signal: controller.signal }));
      await server.untilSleeping();
      controller.abort(boom);
      expect(await work).to.equal(boom);
      connection.release();
      expect(await committed()).to.eql([]);
    });

    it('ends the wait of a statement that goes round its open transaction', async () => {
      const { tm, db, say, pool } = await setUp({ adapter: { acquireTimeout: 200 } });
      await send(pool, 'select 1');
      const work = tm.run(() => say('begin', add(1)).then(() => send(db.pool, add(2))));
      expect(await failure(work)).to.be.instanceOf(CannotCreateTransactionError);
      expect(await committed()).to.eql([]);
    });

    it('refuses to look back where the connection may be another', async () => {
      const { say } = await setUp();
      expect(await failure(say(sql.lookBack))).to.be.instanceOf(IllegalTransactionStateError);
    });

    it('obeys requireTransaction, for which its own BEGIN counts', async () => {
      const { say } = await setUp({ adapter: { requireTransaction: true } });
      for (const text of [add(1), sql.lock])
        expect(await failure(say(text))).to.be.instanceOf(IllegalTransactionStateError);
      await say('begin', add(2), 'commit');
      expect(await committed()).to.eql([2]);
    });

    describe('that has taken a session lock', () => {
      it('keeps one real connection until its release, for its own transactions too', async () => {
        const { db, tm, say, connection } = await setUp({ max: 2 });
        const [{ id }] = await say(sql.lock, sql.id);
        expect(await send(db.pool, sql.id)).not.to.eql([{ id }]);
        expect(await say('begin', add(1), sql.id)).to.eql([{ id }]);
        await say('rollback', 'begin', add(2), 'commit');
        await failure(tm.run(() => say(add(3)).then(() => Promise.reject(boom))));
        expect(await look(sql.isLockFree)).to.eql([{ free: 0 }]);
        if (server.dialect === 'pg') connection.release(true);
        else connection.destroy();
        await until('the lock is free', async () => (await look(sql.isLockFree))[0].free === 1);
        expect(await committed()).to.eql([2]);
      });

      it('rolls back a transaction that is open at its release', async () => {
        const { say, connection, isBack } = await setUp();
        await say(sql.lock, 'begin', add(1));
        connection.release();
        await isBack();
        await until('the lock is free', async () => (await look(sql.isLockFree))[0].free === 1);
        expect(await committed()).to.eql([]);
      });

      it('reports the loss of that connection, and goes on with no other', async () => {
        const { say, connection } = await setUp();
        const [{ id }] = await say(sql.lock, sql.id);
        const lost = once(connection, 'error');
        await look(sql.kill(id));
        const [error] = await lost;
        expect((await failure(say(add(1)))).message).to.equal(error.message);
        connection.release();
        expect(await committed()).to.eql([]);
      });
    });

    it('passes on a BEGIN that no scope can stand for, outside a transaction', async () => {
      const { tm, say, connection, isBack } = await setUp();
      await say(
        server.dialect === 'pg' ? 'begin deferrable' : 'start transaction with consistent snapshot',
        add(1),
      );
      expect(await failure(tm.run(() => say(add(2))))).to.be.instanceOf(IllegalTransactionStateError);
      expect(await committed()).to.eql([]);
      await say('commit');
      connection.release();
      await isBack();
      expect(await committed()).to.eql([1]);
    });
  });
}
