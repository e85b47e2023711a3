import { expect } from 'chai';
import { concat, concatMap, EMPTY, map, of, Subject } from 'rxjs';
import { currentTransaction, TransactionClosedError, transactional, within } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, boom$, failure, value, values } from '../../support/observe';
import { committed } from '../../support/server';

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

  it('runs an async function in the given transaction, from a callback that has another', async () => {
    const { tm, db, insert } = setUp();
    const tx = await value(tm.getTransaction());
    const lazy = { then: (resolve) => resolve(db.pool.query('insert into item values (2)')) };
    const fromElsewhere = async () => {
      expect(await within(tx, async () => (await value(insert(1)), currentTransaction()))).to.equal(tx);
      await within(tx, () => lazy);
      expect(await failure(within(tx, () => Promise.reject(boom)))).to.equal(boom);
      await value(insert(3));
      throw boom;
    };
    expect(await failure(tm.run(fromElsewhere))).to.equal(boom);
    await value(tm.commit(tx));
    expect(await failure(within(tx, () => value(insert(4))))).to.be.instanceOf(TransactionClosedError);
    expect(await committed()).to.eql([1, 2]);
  });

  it('refuses a Promise in place of the function, and a function that gives an Observable', async () => {
    const { tm, insert } = setUp();
    await tm.run(async (tx) => {
      expect(() => within(tx, Promise.resolve())).to.throw(TypeError, 'a function');
      expect((await failure(within(tx, () => insert(1)))).message).to.include('lastValueFrom');
    });
  });

  it('refuses what is not a transaction', () => {
    expect(() => of(1).pipe(within(undefined))).to.throw(
      TypeError,
      /within\(\): got undefined, expected a Transaction/,
    );
  });
});
