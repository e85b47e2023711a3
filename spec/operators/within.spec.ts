import { expect } from 'chai';
import { concat, concatMap, EMPTY, map, of, Subject } from 'rxjs';
import { currentTransaction, TransactionClosedError, transactional, within } from '../../lib';
import { setUp } from '../support/fixture';
import { boom, boom$, failure, value, values } from '../support/observe';
import { committed } from '../support/server';

describe('within', () => {
  it('runs a hot source in the given transaction, and what follows outside it', async () => {
    const { tm, insert } = setUp();
    const tx = await value(tm.getTransaction());
    const hot = new Subject<number>();
    const after = values(
      hot.pipe(
        concatMap(insert),
        within(tx),
        map(() => currentTransaction()),
      ),
    );
    hot.next(1);
    hot.complete();
    expect(await after).to.eql([undefined]);
    expect(await committed()).to.eql([]);
    await value(tm.commit(tx));
    expect(await committed()).to.eql([1]);
  });

  it('overrides the transaction around it', async () => {
    const { tm, insert } = setUp();
    const tx = await value(tm.getTransaction());
    await failure(concat(insert(1).pipe(within(tx)), insert(2), boom$).pipe(transactional(tm)));
    await value(tm.commit(tx));
    expect(await committed()).to.eql([1]);
  });

  it('leaves the transaction usable after an error, an empty source and an unsubscription', async () => {
    const { tm, insert } = setUp();
    const tx = await value(tm.getTransaction());
    expect(await failure(boom$.pipe(within(tx)))).to.equal(boom);
    expect(await values(EMPTY.pipe(within(tx)))).to.eql([]);
    const hot = new Subject();
    hot.pipe(within(tx)).subscribe().unsubscribe();
    expect(hot.observed).to.equal(false);
    await values(concat(insert(1).pipe(within(tx)), tm.commit(tx)));
    expect(await committed()).to.eql([1]);
  });

  it('refuses statements once the transaction has ended', async () => {
    const { tm, insert, sent } = setUp();
    const tx = await value(tm.getTransaction());
    await value(tm.commit(tx));
    expect(await failure(insert(1).pipe(within(tx)))).to.be.instanceOf(TransactionClosedError);
    expect(sent).to.eql([]);
  });

  it('refuses what is not a transaction', () => {
    expect(() => of(1).pipe(within(undefined))).to.throw(
      TypeError,
      /within\(\): got undefined, expected a Transaction/,
    );
  });
});
