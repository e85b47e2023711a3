import { expect } from 'chai';
import { concat, concatMap } from 'rxjs';
import { transactional } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, failure, value, values } from '../../support/observe';
import { committed } from '../../support/server';

/** Like an ORM's query builder, it does nothing until it is awaited. */
const builder = (statement$) => ({ then: (resolve, reject) => value(statement$).then(resolve, reject) });

describe('a query builder that a callback returns', () => {
  it("runs in the transaction from a manual one's beforeCommit hook, and outside it from afterCommit", async () => {
    const { tm, insert } = setUp();
    const doomed = await value(tm.getTransaction());
    doomed.beforeCommit(() => builder(insert(1)));
    doomed.beforeCommit(() => Promise.reject(boom));
    expect(await failure(tm.commit(doomed))).to.equal(boom);

    const registering$ = tm
      .getTransaction()
      .pipe(concatMap((tx) => (tx.afterCommit(() => builder(insert(2))), tm.commit(tx))));
    await values(registering$);
    expect(await committed()).to.eql([2]);
  });

  it('runs inside the use() callback that returned it, and does not wait behind it', async () => {
    const { tm, db, insert } = setUp();
    await values(
      concat(
        insert(1),
        db.use(() => builder(insert(2))),
      ).pipe(transactional(tm)),
    );
    expect(await committed()).to.eql([1, 2]);
  });
});
