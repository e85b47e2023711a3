import { inspect } from 'node:util';
import { expect } from 'chai';
import { IllegalTransactionStateError, TransactionClosedError, UnexpectedRollbackError } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, failure, value } from '../../support/observe';
import { committed } from '../../support/server';

describe('Transaction', () => {
  const facts = ({
    name,
    isNew,
    hasSavepoint,
    readOnly,
    isolation,
    attempt,
    isCompleted,
    isRollbackOnly,
  }) => ({
    name,
    isNew,
    hasSavepoint,
    readOnly,
    isolation,
    attempt,
    isCompleted,
    isRollbackOnly,
  });

  it('describes an owner, a joined scope and a nested one', async () => {
    const { tm } = setUp();
    const [owner, joined, nested] = await tm.run(
      async (tx) => [
        facts(tx),
        await tm.run(facts, { isolation: 'READ_COMMITTED' }),
        await tm.run(facts, { propagation: 'NESTED', name: 'part' }),
      ],
      { name: 'whole', readOnly: true, isolation: 'repeatable read' },
    );
    expect(owner).to.eql({
      name: 'whole',
      isNew: true,
      hasSavepoint: false,
      readOnly: true,
      isolation: 'REPEATABLE_READ',
      attempt: 1,
      isCompleted: false,
      isRollbackOnly: false,
    });
    expect(joined).to.eql({ ...owner, isNew: false });
    expect(nested).to.eql({ ...owner, isNew: false, hasSavepoint: true, name: 'part' });
  });

  it('is rollback-only after a swallowed SQL error', async () => {
    const { tm, db } = setUp();
    let isRollbackOnly;
    await failure(
      tm.run(async (tx) => {
        await failure(db.query('select 1/0'));
        ({ isRollbackOnly } = tx);
      }),
    );
    expect(isRollbackOnly).to.equal(true);
  });

  it('refuses hooks and setRollbackOnly() after the commit', async () => {
    const tx = await setUp().tm.run((own) => own);
    expect(() => tx.afterCommit(() => undefined)).to.throw(TransactionClosedError);
    expect(() => tx.setRollbackOnly()).to.throw(TransactionClosedError);
    expect(await failure(tx.flush())).to.be.instanceOf(TransactionClosedError);
  });

  it('lets setRollbackOnly() pass after a rollback', async () => {
    let tx;
    await failure(setUp().tm.run((own) => ((tx = own), Promise.reject(boom))));
    tx.setRollbackOnly();
    expect(tx.isRollbackOnly).to.equal(true);
  });

  it('dooms the parent when setRollbackOnly() comes after a savepoint was released', async () => {
    const { tm, insert } = setUp();
    const run = tm.run(async () => {
      const nested = await tm.run((tx) => value(insert(1)).then(() => tx), { propagation: 'NESTED' });
      nested.setRollbackOnly();
    });
    expect(await failure(run)).to.be.instanceOf(UnexpectedRollbackError);
    expect(await committed()).to.eql([]);
  });

  it('refuses setRollbackOnly() where there is nothing to roll back', async () => {
    const run = setUp().tm.run((tx) => tx.setRollbackOnly(), { propagation: 'SUPPORTS' });
    expect(await failure(run)).to.be.instanceOf(IllegalTransactionStateError);
  });

  it('shows no connection settings when it is logged', async () => {
    const { tm, insert } = setUp();
    const shown = await tm.run((tx) =>
      value(insert(1)).then(() => inspect(tx, { depth: 20, showHidden: true })),
    );
    expect(shown).to.not.match(/postgres:|password/);
  });
});
