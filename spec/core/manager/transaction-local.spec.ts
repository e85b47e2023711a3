import { expect } from 'chai';
import { defer, of } from 'rxjs';
import {
  IllegalTransactionStateError,
  TransactionClosedError,
  transactional,
  TransactionLocal,
} from '../../../lib';
import { RecordingAdapter } from '../../../lib/testing';
import { manage } from '../../support/clean-up';
import { boom, deferred, failure, ids, value } from '../../support/observe';

function setUp() {
  let made = 0;
  return { ...manage(new RecordingAdapter()), local: new TransactionLocal(() => ++made) };
}

describe('TransactionLocal', () => {
  it('has one value for a transaction and the scopes that join it or nest in it', async () => {
    const { tm, local } = setUp();
    const seen = await tm.run(async () => [
      await tm.run(() => local.get(), { propagation: 'NESTED' }),
      await tm.run(() => local.get()),
      await value(defer(() => of(local.get())).pipe(transactional(tm))),
      local.get(),
    ]);
    expect(seen).to.eql([1, 1, 1, 1]);
  });

  it('has another for each transaction, also under REQUIRES_NEW and side by side', async () => {
    const { tm, local } = setUp();
    const inner = () => tm.run(() => local.get(), { propagation: 'REQUIRES_NEW' });
    expect(await tm.run(async () => [local.get(), await inner(), local.get()])).to.eql([1, 2, 1]);
    const work = async () => [local.get(), await Promise.resolve().then(() => local.get())];
    expect(await Promise.all(ids(2).map(() => tm.run(work)))).to.eql([
      [3, 3],
      [4, 4],
    ]);
  });

  it('has another for each attempt', async () => {
    const { tm, local } = setUp();
    const seen: number[] = [];
    const work = () => (seen.push(local.get(), local.get()), Promise.reject(boom));
    await failure(tm.run(work, { retry: { count: 1, delay: 0, when: () => true } }));
    expect(seen).to.eql([1, 1, 2, 2]);
  });

  it("gives create() the transaction's own scope, whose hooks outlive a savepoint", async () => {
    const { tm } = setUp();
    const heard: unknown[] = [];
    const local = new TransactionLocal((tx) => {
      heard.push(tx.name);
      tx.beforeCommit(() => heard.push(local.get()));
      tx.afterCompletion((outcome) => heard.push(outcome));
      return 'value';
    });
    const firstUse = () => (local.get(), Promise.reject(boom));
    await tm.run(() => failure(tm.run(firstUse, { propagation: 'NESTED', name: 'inner' })), {
      name: 'outer',
    });
    expect(heard).to.eql(['outer', 'value', 'committed']);
  });

  it('goes by the innermost transaction, or by that of the manager that it is given', async () => {
    const { tm, local } = setUp();
    const [other, idle] = [setUp().tm, setUp().tm];
    await tm.run(() =>
      other.run(() => {
        expect([local.get(), local.get(tm), local.get(other)]).to.eql([1, 2, 1]);
        expect(() => local.get(idle)).to.throw(IllegalTransactionStateError);
      }),
    );
  });

  it('keeps undefined as a value, and tries again after create() has thrown', async () => {
    const { tm } = setUp();
    let calls = 0;
    const local = new TransactionLocal(() => {
      if (++calls === 1) throw boom;
    });
    await tm.run(() => {
      expect(() => local.get()).to.throw(boom);
      expect([local.get(), local.get(), calls]).to.eql([undefined, undefined, 2]);
    });
  });

  it('throws wherever statements would autocommit', async () => {
    const { tm, local, reported } = setUp();
    expect(() => local.get()).to.throw(IllegalTransactionStateError, 'outside a transaction');
    await tm.run(async (tx) => {
      local.get();
      tx.afterCommit(() => local.get());
      const suspended = tm.run(() => local.get(), { propagation: 'NOT_SUPPORTED' });
      expect(await failure(suspended)).to.be.instanceOf(IllegalTransactionStateError);
    });
    expect(reported.splice(0)[0].error).to.be.instanceOf(IllegalTransactionStateError);
  });

  it('throws in a transaction that has ended', async () => {
    const { tm, local } = setUp();
    const ended = deferred();
    const [late] = await tm.run(() => (local.get(), [ended.promise.then(() => local.get())]));
    ended.resolve();
    expect(await failure(late)).to.be.instanceOf(TransactionClosedError);
  });

  it('refuses what is no function and what is no manager', () => {
    expect(() => new TransactionLocal({} as never)).to.throw(TypeError, 'new TransactionLocal()');
    expect(() => setUp().local.get({} as never)).to.throw(TypeError, 'TransactionLocal.get()');
  });
});
