import { expect } from 'chai';
import sinon from 'sinon';
import { currentTransaction, ReactiveTransactionManager } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, boom$ } from '../../support/observe';

describe('onError', () => {
  async function warningsOf(hook, options?, name = 'checkout') {
    const warned = sinon.stub(process, 'emitWarning');
    const { db } = setUp();
    await new ReactiveTransactionManager(db, options).run((tx) => tx.afterCommit(() => hook(db)), { name });
    await new Promise(setImmediate);
    return warned.args.map(([warning]) => warning);
  }

  it('is a process warning by default, which names the transaction and the hook', async () => {
    const [warning] = await warningsOf(() => boom$);
    expect(warning.name).to.equal('TransactionWarning');
    expect(warning.message).to.equal(
      'transaction "checkout" had an error in an afterCommit hook: Error: "boom"',
    );
    expect(warning.cause).to.equal(boom);
  });

  it("keeps a driver's message, which can hold a parameter, out of the warning", async () => {
    const [warning] = await warningsOf((db) => db.query('select $1::int', ['secret']));
    expect(warning.cause.message).to.include('secret');
    expect(warning.message).to.include('22P02').and.not.include('secret');
  });

  it('warns of an error whose code JSON cannot show', async () => {
    const [warning] = await warningsOf(() => Promise.reject(Object.assign(new Error('odd'), { code: 1n })));
    expect(warning.message).to.include('Error with a code');
  });

  it('keeps a name from forging a line of the log', async () => {
    const [warning] = await warningsOf(() => boom$, undefined, 'a\nb');
    expect(warning.message).to.not.include('\n');
  });

  it('falls back to warnings for both errors when the handler fails', async () => {
    const second = new Error('second');
    const warnings = await warningsOf(() => boom$, { onError: () => Promise.reject(second) });
    expect(warnings.map(({ cause }) => cause)).to.eql([boom, second]);
  });

  it('runs outside any transaction, and is told where the error came from', async () => {
    const calls: unknown[] = [];
    const onError = (error, origin) => calls.push([error, origin, currentTransaction()]);
    const tm = new ReactiveTransactionManager(setUp().db, { onError });
    await tm.run((tx) => tx.beforeCompletion(() => boom$), { name: 'n' });
    expect(calls).to.eql([[boom, { during: 'a beforeCompletion hook', transactionName: 'n' }, undefined]]);
  });
});
