/** What holds for every ORM once it has joined a manager. Each ORM's folder runs it for its `Subject`. */
import { expect } from 'chai';
import { concat, defer, noop } from 'rxjs';
import sinon from 'sinon';
import {
  currentTransaction,
  TransactionClosedError,
  Transactional,
  transactional,
  TransactionTimeoutError,
  UnexpectedRollbackError,
} from '../../../lib';
import { causesOf } from '../../../lib/core/errors';
import { Outbox } from '../../../lib/distributed/outbox';
import { TestTransaction } from '../../../lib/testing';
import { afterSpec } from '../../support/clean-up';
import { boom, deferred, failure, hang, ids, value, watch } from '../../support/observe';
import { until } from '../../support/server';
import { classifiedErrors } from './errors';
import { onEachServer, type OrmServer, type Subject } from './fixture';

const fail = () => Promise.reject(boom);
const insert = (db, id: number) => value(db.query(`insert into wallet values (${id}, 0)`));

/** Resolves for each caller once `count` of them have arrived. */
function barrier(count: number) {
  const { promise, resolve } = deferred();
  return () => (--count === 0 && resolve(), promise);
}

/** `work` as a `@Transactional` method. */
function asService(tm, work: () => Promise<unknown>) {
  const descriptor = { value: work };
  const decorated = Transactional(tm)({}, 'work', descriptor) ?? descriptor;
  return () => decorated.value.call({});
}

export function describeBehaviour(subject: Subject) {
  onEachServer(`${subject.name}, as every joined ORM`, (server) => {
    const open = (setup?) => server.open(subject, setup);
    describe("in the caller's transaction", () => inCallersTransaction(server, open));
    describe('with transactions side by side', () => sideBySide(server, open));
    describe('with a transaction of its own', () => ownTransaction(server, open, subject));
    describe('with values and streams', () => valuesAndStreams(server, open, subject));
    describe('with errors of the database', () => classifiedErrors(server, subject));
  });
}

type Open = (setup?) => ReturnType<OrmServer['open']>;

function inCallersTransaction({ committed, balances, look, sleep, untilSleeping }: OrmServer, open: Open) {
  it('autocommits outside a scope', async () => {
    const { orm } = await open();
    await orm.add(1);
    expect(await committed()).to.eql([1]);
  });

  it('shares one connection with db.query, unseen by others until the commit', async () => {
    const { db, tm, orm } = await open({ max: 1 });
    await tm.run(async () => {
      await insert(db, 1);
      await orm.add(2);
      expect(await orm.ids()).to.eql([1, 2]);
      expect(await committed()).to.eql([]);
    });
    expect(await committed()).to.eql([1, 2]);
  });

  it('leaves nothing after an error', async () => {
    const { tm, orm } = await open();
    await look('insert into wallet values (1, 100)');
    const work = async () => (await orm.deposit(1, 5), await orm.add(2), fail());
    expect(await failure(tm.run(work))).to.equal(boom);
    expect(await balances()).to.eql([100]);
    expect(await orm.balance(1)).to.equal(100);
  });

  it('saves with no savepoint of its own', async () => {
    const { db, tm, orm } = await open();
    await look('insert into wallet values (1, 100)');
    const savepoints = sinon.spy();
    const connect = db.connect.bind(db);
    sinon.stub(db, 'connect').callsFake(async (host) => {
      const connection = await connect(host);
      const { savepoint, query } = connection;
      connection.savepoint = (...args) => (savepoints(), savepoint.apply(connection, args));
      connection.query = (...args) => {
        if (args.some((arg) => /savepoint/i.test(arg?.text ?? arg?.sql ?? ''))) savepoints();
        return query.apply(connection, args);
      };
      return connection;
    });
    await tm.run(async () => (await orm.deposit(1, 5), orm.add(2, 7)));
    expect(await balances()).to.eql([105, 7]);
    expect(savepoints.callCount).to.equal(0);
    await tm.run(() => orm.transaction(() => orm.add(3)));
    expect(savepoints.callCount, 'the savepoint of a transaction of its own').to.be.above(0);
  });

  it('holds a row lock until the commit', async () => {
    const { tm, orm } = await open();
    await look('insert into wallet values (1, 100)');
    const isLocked = async () => (await look('select id from wallet for update skip locked')).length === 0;
    await tm.run(async () => {
      await orm.lock(1);
      expect(await isLocked()).to.equal(true);
    });
    expect(await isLocked()).to.equal(false);
  });

  it('has its statement stopped by a timeout', async () => {
    const { tm, orm } = await open({ max: 1 });
    await orm.ids();
    const work = async () => (await orm.add(1), orm.raw(sleep));
    expect(await failure(tm.run(work, { timeout: 300 }))).to.be.instanceOf(TransactionTimeoutError);
    await orm.add(2);
    expect(await committed()).to.eql([2]);
  });

  it('has its statement stopped when the subscriber leaves', async () => {
    const { tm, orm } = await open({ max: 1 });
    const work$ = concat(
      defer(() => orm.add(1)),
      defer(() => orm.raw(sleep).catch(noop)),
    );
    const run = watch(work$.pipe(transactional(tm)));
    await untilSleeping();
    run.unsubscribe();
    await tm.drain();
    await orm.add(2);
    expect(await committed()).to.eql([2]);
  });

  it('is refused after the scope has ended', async () => {
    const { tm, orm } = await open();
    const ended = deferred();
    let late;
    await failure(tm.run(async () => ((late = ended.promise.then(() => orm.add(1))), fail())));
    ended.resolve();
    expect(causesOf(await failure(late)).some((cause) => cause instanceof TransactionClosedError)).to.equal(
      true,
    );
    expect(await committed()).to.eql([]);
  });

  it('follows REQUIRES_NEW, NOT_SUPPORTED and NESTED', async () => {
    const { tm, orm } = await open();
    const work = async () => {
      await orm.add(1);
      await tm.run(async () => (expect(await orm.ids()).to.eql([]), orm.add(2)), {
        propagation: 'REQUIRES_NEW',
      });
      await tm.run(() => orm.add(3), { propagation: 'NOT_SUPPORTED' });
      await failure(tm.run(async () => (await orm.add(4), fail()), { propagation: 'NESTED' }));
      expect(await orm.balance(4)).to.equal(undefined);
      expect(await orm.balance(1)).to.be.a('number');
      return fail();
    };
    expect(await failure(tm.run(work))).to.equal(boom);
    expect(await committed()).to.eql([2, 3]);
  });

  it('writes from a beforeCommit hook in the transaction, and from an afterCommit hook outside it', async () => {
    const { tm, orm } = await open();
    await tm.run((tx) => {
      tx.beforeCommit(async () => {
        await orm.add(1);
        expect(await committed()).to.eql([]);
      });
      tx.afterCommit(() => orm.add(2));
    });
    expect(await committed()).to.eql([1, 2]);
  });

  it('commits and rolls back together with the outbox', async () => {
    const { db, tm, orm } = await open();
    const outbox = new Outbox(db);
    afterSpec('data', () => look('drop table if exists rxtx_outbox, rxtx_outbox_lease'));
    await value(outbox.setup());
    const order = async (id: number) => (
      await orm.add(id),
      value(outbox.add({ topic: 'added', payload: id }))
    );
    await failure(tm.run(() => order(1).then(fail)));
    await failure(orm.transaction(() => order(2).then(fail)));
    await tm.run(() => order(3));
    expect(await committed()).to.eql([3]);
    expect(await look('select id from rxtx_outbox')).to.have.length(1);
  });

  it('leaves nothing behind a TestTransaction, in which its transactions still end by themselves', async () => {
    const { db, tm, orm } = await open();
    const test = new TestTransaction(db);
    await test.begin();
    try {
      await orm.add(1);
      await tm.run(() => orm.add(2));
      await orm.transaction((handle) => handle.add(3));
      await failure(tm.run(() => orm.add(4).then(fail)));
      await failure(orm.transaction((handle) => handle.add(5).then(fail)));
      expect(await orm.ids()).to.eql([1, 2, 3]);
    } finally {
      await test.end();
    }
    expect(await committed()).to.eql([]);
  });
}

function sideBySide({ committed, balances, look }: OrmServer, open: Open) {
  it('keeps apart transactions that start in one tick', async () => {
    const { tm, orm } = await open();
    const work = (id: number) => async () => {
      await orm.add(id);
      if (id % 2 === 0) throw boom;
    };
    await Promise.allSettled(ids(12).map((id) => tm.run(work(id))));
    expect(await committed()).to.eql([1, 3, 5, 7, 9, 11]);
  });

  it("answers each read of one tick from its own transaction's rows", async () => {
    const { tm, orm } = await open();
    const written = barrier(4);
    const read = barrier(4);
    const look = async () => {
      await written();
      const found = await Promise.all(ids(3).map((id) => orm.balance(id)));
      await read();
      return found;
    };
    const seen = await Promise.all([
      ...ids(3).map((id) => tm.run(async () => (await orm.add(id, id * 10), look()))),
      look(),
    ]);
    expect(seen).to.eql([
      [10, undefined, undefined],
      [undefined, 20, undefined],
      [undefined, undefined, 30],
      [undefined, undefined, undefined],
    ]);
  });

  it('loses none of five serializable increments', async () => {
    const { tm, orm } = await open({ max: 5 });
    await look('insert into wallet values (1, 0)');
    const options = { isolation: 'SERIALIZABLE', retry: 20 } as const;
    await Promise.all(ids(5).map(() => tm.run(() => orm.deposit(1, 1), options)));
    expect(await balances()).to.eql([5]);
  });

  it('has a conflict retried through its error wrappers', async () => {
    const { tm, orm } = await open();
    await look('insert into wallet values (1, 0)');
    const bothHaveRead = barrier(2);
    const attempts: number[] = [];
    const work = async ({ attempt }) => {
      attempts.push(attempt);
      await orm.balance(1);
      await bothHaveRead();
      await orm.deposit(1, 10);
    };
    await Promise.all(ids(2).map(() => tm.run(work, { isolation: 'SERIALIZABLE', retry: 5 })));
    expect(attempts).to.include(2);
    expect(await balances()).to.eql([20]);
  });
}

function ownTransaction({ committed, dialect, look }: OrmServer, open: Open, { hasReadOnly }: Subject) {
  const AROUND = {
    'in no scope': (_tm, work) => work(),
    'in a scope': (tm, work) => tm.run(work),
  };

  for (const [where, around] of Object.entries(AROUND)) {
    it(`is joined by plain calls, db.query and services, ${where}`, async () => {
      const { db, tm, orm } = await open({ max: 1 });
      const work = (first: number) => async (handle) => {
        await handle.add(first);
        await orm.add(first + 1);
        await insert(db, first + 2);
        await asService(tm, async () => (await orm.add(first + 3), handle.add(first + 4)))();
        expect(await committed()).to.eql([]);
        return 'done';
      };
      await around(tm, async () => {
        expect(await failure(orm.transaction((handle) => work(11)(handle).then(fail)))).to.equal(boom);
        expect(await orm.transaction(work(1))).to.equal('done');
      });
      expect(await committed()).to.eql([1, 2, 3, 4, 5]);
    });

    it(`nests, on its handle and beside it, ${where}`, async () => {
      const { tm, orm } = await open({ max: 1 });
      await around(tm, () =>
        orm.transaction(async (outer) => {
          await outer.add(1);
          await failure(outer.transaction(async (inner) => (await inner.add(2), await orm.add(3), fail())));
          await failure(orm.transaction(async (inner) => (await inner.add(4), await outer.add(5), fail())));
          await outer.transaction(async (inner) => (await inner.add(6), orm.add(7)));
        }),
      );
      expect(await committed()).to.eql([1, 6, 7]);
    });

    it(`survives a failing statement, and reports a service's caught failure, ${where}`, async () => {
      const { tm, orm } = await open();
      await around(tm, async () => {
        await orm.add(1);
        await failure(orm.transaction((handle) => handle.raw('insert into wallet values (1, 0)')));
        const swallowing = orm.transaction(() => asService(tm, () => orm.add(2).then(fail))().catch(noop));
        expect(await failure(swallowing)).to.be.instanceOf(UnexpectedRollbackError);
        await orm.add(3);
      });
      expect(await committed()).to.eql([1, 3]);
    });

    if (hasReadOnly) {
      it(`writes nothing when it is read-only, ${where}`, async () => {
        const { tm, orm } = await open();
        await around(tm, async () => {
          await failure(
            orm.transaction((handle) => handle.raw('insert into wallet values (1, 0)'), { readOnly: true }),
          );
          await failure(
            orm.transaction(() => orm.raw('insert into wallet values (2, 0)'), { readOnly: true }),
          );
          await orm.add(3);
        });
        expect(await committed()).to.eql([3]);
      });
    }
  }

  it('is a scope with the level that was asked for, and a savepoint inside another', async () => {
    const { tm, orm } = await open();
    const facts = async () => {
      const { isNew, hasSavepoint, isolation } = currentTransaction(tm)!;
      return { isNew, hasSavepoint, isolation };
    };
    const serializable = { isolation: 'SERIALIZABLE' } as const;
    expect(await orm.transaction(facts, serializable)).to.eql({
      isNew: true,
      hasSavepoint: false,
      ...serializable,
    });
    expect(await tm.run(() => orm.transaction(facts))).to.include({ isNew: false, hasSavepoint: true });
    const stricter = tm.run(() => orm.transaction(() => orm.add(1), serializable));
    expect(await failure(stricter)).to.have.property('code', 'ILLEGAL_TRANSACTION_STATE');
    expect(await committed()).to.eql([]);
  });

  it('is undone with the scope around it, and its hooks hear that', async () => {
    const { tm, orm } = await open();
    const heard: string[] = [];
    const work = () =>
      orm.transaction(async (handle) => {
        currentTransaction()!.afterCompletion((outcome) => heard.push(outcome));
        await handle.add(1);
      });
    const { reached, hang$ } = hang();
    const run = watch(concat(defer(work), hang$).pipe(transactional(tm)));
    await reached;
    run.unsubscribe();
    await tm.drain();
    expect(heard).to.eql(['rolled-back']);
    expect(await committed()).to.eql([]);
  });

  it('keeps its handle in its transaction, under REQUIRES_NEW and in a callback from elsewhere', async () => {
    const { tm, orm } = await open();
    const handed = deferred<never>();
    const elsewhere = handed.promise.then((face) => face[0].add(1));
    const work = async (handle) => {
      handed.resolve([handle] as never);
      await elsewhere;
      await tm.run(async () => (await handle.add(2), orm.add(3)), { propagation: 'REQUIRES_NEW' });
      return fail();
    };
    expect(await failure(orm.transaction(work))).to.equal(boom);
    expect(await committed()).to.eql([3]);
  });

  it('does not write through its handle after a rollback', async () => {
    const { orm } = await open();
    let kept;
    await failure(orm.transaction((handle) => ((kept = handle), fail())));
    await failure(kept.add(1));
    expect(await committed()).to.eql([]);
  });

  it("has the manager's default timeout, and is waited for by drain()", async () => {
    const { tm, orm } = await open({ defaults: { timeout: 300 } });
    await orm.ids();
    let scope;
    const work = async () => ((scope = currentTransaction()), await orm.add(1), deferred().promise);
    const failing = failure(orm.transaction(work));
    await until('the callback runs', () => scope !== undefined);
    await tm.drain();
    expect(scope.isCompleted).to.equal(true);
    expect(await failing).to.be.instanceOf(TransactionTimeoutError);
    expect(await committed()).to.eql([]);
  });

  it("rolls back on any error, whatever the manager's rollback rules", async () => {
    const { orm } = await open({ defaults: { noRollbackFor: Error } });
    expect(await failure(orm.transaction((handle) => handle.add(1).then(fail)))).to.equal(boom);
    expect(await committed()).to.eql([]);
  });

  it('runs several at once in one scope, and keeps those that succeed', async () => {
    const { tm, orm } = await open({ max: 1 });
    const work = (id: number) => orm.transaction(() => orm.add(id).then(id % 2 === 0 ? fail : noop));
    await tm.run(() => Promise.allSettled(ids(5).map(work)));
    expect(await committed()).to.eql([1, 3, 5]);
  });

  if (dialect === 'pg') {
    it('ends its local settings with itself, also as a savepoint', async () => {
      const { tm, orm } = await open();
      const setting = async () =>
        (await orm.raw("select current_setting('app.bypass', true) as setting"))[0].setting;
      await tm.run(async () => {
        await orm.raw("select set_config('app.bypass', 'off', true)");
        for (const byHandle of [true, false]) {
          await orm.transaction(async (handle) => {
            await (byHandle ? handle : orm).raw("select set_config('app.bypass', 'on', true)");
            expect(await setting()).to.equal('on');
          });
          expect(await setting()).to.equal('off');
        }
      });
    });

    it('fails when the server refuses its commit', async () => {
      const { orm } = await open();
      const work = async () => (await orm.add(1), orm.raw('insert into deferred values (1), (1)'));
      await failure(orm.transaction(work));
      expect(await committed()).to.eql([]);
      expect(await look('select from deferred')).to.eql([]);
    });
  }
}

function valuesAndStreams({ committed, look, site }: OrmServer, open: Open, subject: Subject) {
  it('reads and writes the values that it does on its own pool', async () => {
    const { tm, orm } = await open();
    const alone = await subject.connectAlone(site());
    await alone.writeSample();
    const expected = await alone.readSample();
    expect(expected).to.include.keys('at', 'big', 'price', 'data');
    expect(await orm.readSample()).to.eql(expected);
    expect(await tm.run(() => orm.readSample())).to.eql(expected);

    const stored = await look('select * from sample');
    await look('delete from sample');
    await tm.run(() => orm.writeSample());
    expect(await look('select * from sample')).to.eql(stored);
    expect(await alone.readSample()).to.eql(expected);
  });

  if (!subject.hasStreams) return;
  it("streams its transaction's rows, with writes in between", async () => {
    const { tm, orm } = await open({ max: 1 });
    await tm.run(async () => {
      for (const id of ids(3)) await orm.add(id);
      for await (const id of orm.stream!()) await orm.add(id + 10);
    });
    expect(await committed()).to.eql([1, 2, 3, 11, 12, 13]);
    const streamed: number[] = [];
    for await (const id of orm.stream!()) streamed.push(id);
    expect(streamed).to.eql(await committed());
  });
}
