import { expect } from 'chai';
import { concat, from, map, of } from 'rxjs';
import sinon from 'sinon';
import {
  IllegalTransactionStateError,
  keepContext,
  RoutingAdapter,
  Transactional,
  transactional,
} from '../../../lib';
import { Inbox, Outbox } from '../../../lib/distributed/outbox';
import { SERVERS } from '../../adapters/stand-in/servers';
import { manage } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { boom, failure, value } from '../../support/observe';
import { committed, until } from '../../support/server';

const add = (id: number) => `insert into item (id) values (${id})`;

function decorate(tm, method) {
  const descriptor = { value: method };
  Transactional(tm)({}, 'method', descriptor);
  return descriptor.value;
}

const FORGOTTEN = {
  'a query': ({ db }) => db.query(add(2)),
  'a piped query': ({ db }) => db.query(add(2)).pipe(map(String), map(String)),
  'use()': ({ db }) => db.use((native) => native.query(add(2))),
  'readBatches()': ({ db }) => db.readBatches('select 1', () => db.query(add(2))),
  'transactional()': ({ tm }) => of(1).pipe(transactional(tm)),
  'keepContext()': () => of(1).pipe(keepContext()),
  'execute()': ({ db, tm }) => tm.execute(() => db.query(add(2))),
  'getTransaction()': ({ tm }) => tm.getTransaction(),
  'flush()': (_, tx) => tx.flush(),
  'a decorated method': ({ db, tm }) => decorate(tm, () => db.query(add(2)))(),
  "an outbox's add()": ({ db }) => new Outbox(db).add({ topic: 'topic', payload: 1 }),
  "an outbox's add() that would fail": ({ db }) => new Outbox(db).add({ payload: 1 }),
  "an inbox's record()": ({ db }) => new Inbox(db).record('id'),
  'a routed query': ({ db }) => new RoutingAdapter({ targets: { a: db }, defaultKey: 'a' }).query(add(2)),
};

for (const server of SERVERS) {
  server.describe(`an Observable that is awaited and never subscribed, on ${server.name},`, () => {
    for (const [title, make] of Object.entries(FORGOTTEN)) {
      it(`rolls its transaction back if it is ${title}`, async () => {
        const fixture = server.setUp();
        const error = await failure(
          fixture.tm.run(async function transfer(tx) {
            await value(fixture.insert(1));
            await make(fixture, tx);
          }),
        );
        expect(error).to.be.instanceOf(IllegalTransactionStateError);
        expect(error.message).to.include('lastValueFrom');
        expect(error.stack).to.include('transfer');
        expect(await server.committed()).to.eql([]);
      });
    }
  });
}

describe('an awaited Observable', () => {
  it('is no fault if it is subscribed by the commit, also outside its joined scope or by a hook', async () => {
    const { tm, insert } = setUp();
    await tm.run(async (tx) => {
      await value(await Promise.resolve(insert(1)));
      const { inner$ } = await tm.run(async () => ({ inner$: await insert(2) }));
      await value(inner$.pipe(map(String)));
      const last$ = await insert(3);
      tx.beforeCommit(() => last$);
      tx.beforeCommit(async () => insert(4));
    });
    expect(await committed()).to.eql([1, 2, 3, 4]);
  });

  it('needs a subscriber in each transaction that awaits it', async () => {
    const { tm, db } = setUp();
    const shared$ = db.query('insert into item select coalesce(max(id), 0) + 1 from item');
    await tm.run(async () => value(await shared$));
    expect(await failure(tm.run(async () => void (await shared$)))).to.be.instanceOf(
      IllegalTransactionStateError,
    );
    expect(await committed()).to.eql([1]);
  });

  it('is found among many that were subscribed', async () => {
    const { tm, insert } = setUp();
    const work = async () => {
      for (const id of [1, 2, 3]) await (id === 2 ? insert(id) : value(await insert(id)));
    };
    expect(await failure(tm.run(work))).to.be.instanceOf(IllegalTransactionStateError);
    expect(await committed()).to.eql([]);
  });

  it('rolls back only the NESTED scope that awaited it', async () => {
    const { tm, insert } = setUp();
    await tm.run(async () => {
      await value(insert(1));
      const nested = async () => void [await value(insert(2)), await insert(3)];
      expect(await failure(tm.run(nested, { propagation: 'NESTED' }))).to.be.instanceOf(
        IllegalTransactionStateError,
      );
    });
    expect(await committed()).to.eql([1]);
  });

  it('is noticed in a hook, and in a method whose async function was compiled away', async () => {
    const { tm, insert } = setUp();
    const hooked = tm.run(async (tx) => {
      await value(insert(1));
      tx.beforeCommit(async () => void (await insert(2)));
    });
    const compiled = decorate(tm, () => new Promise((go) => go(insert(3))).then(() => value(insert(4))));
    for (const work of [() => hooked, compiled])
      expect(await failure(work())).to.be.instanceOf(IllegalTransactionStateError);
    expect(await committed()).to.eql([]);
  });

  it('is noticed in a method that returns an Observable, whose scope opens only later', async () => {
    const { tm, insert } = setUp();
    const helper = async () => void (await insert(1));
    const result$ = decorate(tm, () => concat(from(helper()), insert(2)))();
    await new Promise(setImmediate);
    const warn = sinon.stub(process, 'emitWarning');
    expect(await failure(result$)).to.be.instanceOf(IllegalTransactionStateError);
    await until('the await has been warned of too', () => warn.called);
    expect(await committed()).to.eql([]);
  });

  it('does not hide the error, or the wish, that rolls back anyway', async () => {
    const { tm, insert } = setUp();
    expect(await failure(tm.run(async () => (await insert(1), Promise.reject(boom))))).to.equal(boom);
    expect(await tm.run(async (tx) => (await insert(1), tx.setRollbackOnly(), 'done'))).to.equal('done');
  });

  it('is noticed under the manager of a router', async () => {
    const routed = new RoutingAdapter({ targets: { a: setUp().db }, defaultKey: 'a' });
    const work = async () => void [await value(routed.query(add(1))), await routed.query(add(2))];
    expect(await failure(manage(routed).tm.run(work))).to.be.instanceOf(IllegalTransactionStateError);
    expect(await committed()).to.eql([]);
  });

  it('gives one warning for each place outside a transaction, unless a subscriber comes', async () => {
    const { insert } = setUp();
    const clock = sinon.useFakeTimers({ toFake: ['setTimeout'] });
    const warn = sinon.stub(process, 'emitWarning');
    async function forgetful() {
      for (const id of [1, 2]) await insert(id);
    }
    await forgetful();
    const later$ = await insert(3);
    const written = value(later$);
    clock.tick(1_000);
    clock.restore();
    await written;
    expect(warn.args.map(([{ name }]) => name)).to.eql(['TransactionWarning']);
    expect(warn.args[0][0].stack).to.include('lastValueFrom').and.to.include('forgetful');
    expect(await committed()).to.eql([3]);
  });
});
