import { expect } from 'chai';
import { CommitOutcomeUnknownError } from '../../lib';
import { committed, describeMongodb, setUp } from '../support/mongodb';
import { REPLIES } from '../support/mongodb-proxy';
import { watch } from '../support/observe';

describeMongodb('a MongoDB commit', () => {
  /** Runs a transaction that may be retried, with `injections` applied to its commits in turn. */
  async function commitWith(...injections) {
    const { tm, insert, proxy } = await setUp({ adapter: { writeConcern: { w: 1 } } });
    for (const injection of injections) proxy.inject('commitTransaction', injection);
    const outcomes: string[] = [];
    const work$ = tm.execute(
      (tx) => {
        tx.afterCompletion((outcome) => outcomes.push(outcome));
        return insert(tx.attempt);
      },
      { retry: 1 },
    );
    const { error } = await watch(work$).ended;
    const commits = proxy.commands.filter(({ commitTransaction }) => commitTransaction);
    return {
      error,
      outcomes,
      concerns: commits.map(({ writeConcern }) => writeConcern.w),
      rows: await committed(),
    };
  }

  it('is repeated alone, with a majority, when its reply is lost more often than the driver tries', async () => {
    expect(await commitWith({ after: 'cut', times: 3 })).to.eql({
      error: undefined,
      outcomes: ['committed'],
      concerns: [1, 'majority', 'majority', 'majority'],
      rows: [1],
    });
  });

  it('is repeated alone after a write concern timeout', async () => {
    const { outcomes, concerns, rows } = await commitWith({ after: REPLIES.writeConcernTimeout, times: 2 });
    expect([outcomes, concerns.length, rows]).to.eql([['committed'], 3, [1]]);
  });

  it('is given up as unknown after 8 tries, and the body is not run again', async () => {
    const { error, outcomes, concerns, rows } = await commitWith({
      after: REPLIES.writeConcernTimeout,
      times: 99,
    });
    expect(error).to.be.instanceOf(CommitOutcomeUnknownError);
    expect(error.cause.hasErrorLabel('UnknownTransactionCommitResult')).to.equal(true);
    expect([outcomes, concerns.length, rows]).to.eql([['unknown'], 8, [1]]);
  });

  for (const reply of ['maxTimeExpired', 'unsatisfiable', 'unauthorized']) {
    it(`is unknown, and not repeated, after the reply ${reply}`, async () => {
      const { error, outcomes, concerns } = await commitWith({ after: REPLIES[reply] });
      expect(error).to.be.instanceOf(CommitOutcomeUnknownError);
      expect([outcomes, concerns.length]).to.eql([['unknown'], 1]);
    });
  }

  it('is a rollback, and retried whole, when the server has aborted the transaction', async () => {
    const { error, outcomes, rows } = await commitWith({ instead: REPLIES.noSuchTransaction });
    expect([error, outcomes, rows]).to.eql([undefined, ['rolled-back', 'committed'], [2]]);
  });

  it("gives the server's error when it has aborted the last attempt too", async () => {
    const { error, outcomes, rows } = await commitWith({ instead: REPLIES.noSuchTransaction, times: 2 });
    expect([error.codeName, outcomes, rows]).to.eql([
      'NoSuchTransaction',
      ['rolled-back', 'rolled-back'],
      [],
    ]);
  });

  it('does not run the body again for a transient error that follows a commit', async () => {
    const { outcomes, rows } = await commitWith({ after: 'cut' }, { instead: REPLIES.lockTimeout });
    expect([outcomes, rows]).to.eql([['committed'], [1]]);
  });

  it('does not believe NoSuchTransaction from a server that cannot reach a majority', async () => {
    const { writeConcernError } = REPLIES.writeConcernTimeout;
    const doubtful = { ...REPLIES.noSuchTransaction, errorLabels: [], writeConcernError };
    const { outcomes, rows } = await commitWith({ after: 'cut' }, { after: doubtful });
    expect([outcomes, rows]).to.eql([['committed'], [1]]);
  });
});
