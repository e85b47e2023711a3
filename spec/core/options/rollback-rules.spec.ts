import { expect } from 'chai';
import { catchError, concat, EMPTY, EmptyError, NEVER, throwError } from 'rxjs';
import { transactional, TransactionTimeoutError, UnexpectedRollbackError } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, boom$, failure, values, watch } from '../../support/observe';
import { committed } from '../../support/server';

class Declined extends Error {}
class Fraud extends Declined {}
class Plain {}

describe('rollbackFor and noRollbackFor', () => {
  for (const [title, error, options, commits] of [
    ['a listed class commits', new Declined(), { noRollbackFor: [Declined] }, true],
    ['a subclass commits', new Fraud(), { noRollbackFor: Declined }, true],
    ['another class rolls back', new Error(), { noRollbackFor: Declined }, false],
    ['a nearer rollbackFor wins', new Fraud(), { noRollbackFor: Declined, rollbackFor: Fraud }, false],
    ['a nearer noRollbackFor wins', new Fraud(), { noRollbackFor: Declined, rollbackFor: Error }, true],
    ['rollback wins a tie', new Declined(), { noRollbackFor: Declined, rollbackFor: Declined }, false],
    ['rollbackFor alone exempts nothing', new Error(), { rollbackFor: Declined }, false],
    ['a predicate beats a far class', new Fraud(), { noRollbackFor: () => true, rollbackFor: Error }, true],
    ['a predicate sees a thrown string', 'soft', { noRollbackFor: (thrown) => thrown === 'soft' }, true],
    ['an ES5 error class is a class', new Error(), { noRollbackFor: EmptyError }, false],
    ['a class need not extend Error', new Plain(), { noRollbackFor: Plain }, true],
  ] as const) {
    it(title, async () => {
      const { tm, insert } = setUp();
      const run = watch(
        concat(
          insert(1),
          throwError(() => error),
        ).pipe(transactional(tm, options)),
      );
      expect((await run.ended).error).to.equal(error);
      expect(run.seen).to.eql(commits ? [1] : []);
      expect(await committed()).to.eql(commits ? [1] : []);
    });
  }

  for (const [kind, noRollbackFor] of [
    ['throws', (error) => error.missing.code],
    ['is async', async () => false],
  ] as const) {
    it(`rolls back, and reports it, when a predicate ${kind}`, async () => {
      const { tm, insert, reported } = setUp();
      expect(await failure(concat(insert(1), boom$).pipe(transactional(tm, { noRollbackFor })))).to.equal(
        boom,
      );
      expect(reported.splice(0).map(({ error }) => error.constructor)).to.eql([TypeError]);
      expect(await committed()).to.eql([]);
    });
  }

  it('keeps an exempt error in a joined scope from dooming the owner', async () => {
    const { tm, insert } = setUp();
    const inner$ = concat(insert(1), boom$).pipe(transactional(tm, { noRollbackFor: Error }));
    await values(
      inner$.pipe(
        catchError(() => EMPTY),
        transactional(tm),
      ),
    );
    expect(await committed()).to.eql([1]);
  });

  it('never exempts its own timeout', async () => {
    const { tm, insert } = setUp();
    const work$ = concat(insert(1), NEVER).pipe(transactional(tm, { noRollbackFor: Error, timeout: 100 }));
    expect(await failure(work$)).to.be.instanceOf(TransactionTimeoutError);
    expect(await committed()).to.eql([]);
  });

  it('does not claim a commit for an exempt SQL error', async () => {
    const { tm, insert } = setUp();
    const error = await failure(
      concat(insert(1), insert(1)).pipe(transactional(tm, { noRollbackFor: Error })),
    );
    expect(error).to.be.instanceOf(UnexpectedRollbackError);
    expect(error.cause.code).to.equal('23505');
  });

  it('delivers the failure of the commit, and reports the exempt error', async () => {
    const { tm, db, reported } = setUp();
    const work$ = concat(db.query('insert into deferred values (1), (1)'), boom$);
    expect((await failure(work$.pipe(transactional(tm, { noRollbackFor: Error })))).code).to.equal('23505');
    expect(reported.splice(0).map(({ error }) => error)).to.eql([boom]);
  });
});
