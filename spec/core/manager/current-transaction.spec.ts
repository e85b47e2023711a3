import { expect } from 'chai';
import { currentTransaction } from '../../../lib';
import { setUp } from '../../support/fixture';
import { deferred } from '../../support/observe';

describe('currentTransaction', () => {
  it('is the innermost scope, of all managers or of one', async () => {
    const [a, b, c] = [setUp(), setUp(), setUp()];
    const names = await a.tm.run(
      () =>
        b.tm.run(() => [undefined, a.tm, b.tm, c.tm].map((tm) => currentTransaction(tm)?.name), {
          name: 'b',
        }),
      { name: 'a' },
    );
    expect(names).to.eql(['b', 'a', 'b', undefined]);
  });

  it('is the object that the scope was given', async () => {
    const { tm } = setUp();
    expect(await tm.run((tx) => tx === currentTransaction())).to.equal(true);
  });

  it('is undefined outside a transaction and where it is suspended', async () => {
    const { tm } = setUp();
    expect(currentTransaction()).to.equal(undefined);
    const look = () => [currentTransaction(), currentTransaction(tm)];
    expect(await tm.run(() => tm.run(look, { propagation: 'NOT_SUPPORTED' }))).to.eql([undefined, undefined]);
  });

  it('is completed in work that outlives the transaction', async () => {
    const { tm } = setUp();
    const ended = deferred();
    const { late } = await tm.run(() => ({ late: ended.promise.then(() => currentTransaction()) }));
    ended.resolve();
    expect((await late)?.isCompleted).to.equal(true);
  });
});
