import { expect } from 'chai';
import { version as driverVersion } from 'mongodb/package.json';
import { CommitOutcomeUnknownError, transactional } from '../../../lib';
import { afterSpec } from '../../support/clean-up';
import { committed, describeMongodb, setUp } from '../../support/mongodb';
import { REPLIES } from '../../support/mongodb-proxy';
import { failure, value, watch } from '../../support/observe';
import { until } from '../../support/server';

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

  it('is repeated for 120 s, then given up as unknown, and the body is not run again', async () => {
    const { tm, insert, proxy } = await setUp();
    const commits = () => proxy.names().filter((name) => name === 'commitTransaction').length;
    // The clock runs on by 50 s with each try.
    const now = performance.now.bind(performance);
    performance.now = () => now() + commits() * 50_000;
    afterSpec('managers', () => Reflect.deleteProperty(performance, 'now'));
    proxy.inject('commitTransaction', { after: REPLIES.writeConcernTimeout, times: 99 });
    const error = await failure(tm.execute(({ attempt }) => insert(attempt), { retry: 1 }));
    expect(error).to.be.instanceOf(CommitOutcomeUnknownError);
    expect(error.cause.hasErrorLabel('UnknownTransactionCommitResult')).to.equal(true);
    expect([error.cause.code, commits(), await committed()]).to.eql([64, 3, [1]]);
  });

  it('outlasts an election in which every try is refused at once', async () => {
    const { tm, insert, proxy } = await setUp();
    // The shortest backoff makes the most tries.
    const { random } = Math;
    Math.random = () => 0;
    afterSpec('managers', () => (Math.random = random));
    proxy.inject('commitTransaction', { instead: REPLIES.steppedDown, times: Infinity });
    setTimeout(proxy.clearInjections, 1_000);
    await value(insert(1).pipe(transactional(tm)));
    expect(await committed()).to.eql([1]);
  });

  it('is repeated alone while the server is overloaded', async () => {
    const { outcomes, rows } = await commitWith({ instead: REPLIES.overloaded, times: 5 });
    expect([outcomes, rows]).to.eql([['committed'], [1]]);
  });

  for (const fault of ['stall', 'stall-reply'] as const) {
    it(`gives up its socket after a ${fault}, and is repeated on a new one`, async () => {
      const adapter = { acquireTimeout: 500, writeConcern: { wtimeoutMS: 1 } };
      const { tm, insert, proxy } = await setUp({ max: 1, adapter });
      void proxy.on('commitTransaction', fault);
      expect(await value(insert(1).pipe(transactional(tm)))).to.equal(1);
      expect(await committed()).to.eql([1]);
    });
  }

  it('aborts the transaction before it reports a refusal that it cannot repeat', async () => {
    const { tm, insert, proxy } = await setUp();
    proxy.inject('commitTransaction', { instead: REPLIES.maxTimeExpired });
    expect(await failure(insert(1).pipe(transactional(tm)))).to.be.instanceOf(CommitOutcomeUnknownError);
    expect([proxy.openTransactions(), await committed()]).to.eql([0, []]);
  });

  for (const [title, injection] of Object.entries({
    refused: { instead: REPLIES.overloaded, times: Infinity },
    unanswered: { hold: true },
  } as const)) {
    it(`aborts the transaction when it is cancelled and still ${title}, even on a pool of one`, async () => {
      const { tm, insert, proxy } = await setUp({ max: 1, adapter: { acquireTimeout: 500 } });
      const controller = new AbortController();
      proxy.inject('commitTransaction', injection);
      const run = failure(insert(1).pipe(transactional(tm, { signal: controller.signal })));
      await until('the commit is sent', () => proxy.names().includes('commitTransaction'));
      controller.abort();
      expect(await run).to.be.instanceOf(CommitOutcomeUnknownError);
      await until('it is aborted', () => proxy.openTransactions() === 0);
      expect(await committed()).to.eql([]);
    });
  }

  it('is followed by a kill and never an abort on a sharded cluster, where some shards may have committed', async () => {
    const { tm, insert, proxy } = await setUp();
    const recoveryToken = { recoveryShardId: 'a' };
    proxy.inject('insert', { after: { ok: 1, n: 1, recoveryToken } });
    proxy.inject('commitTransaction', { instead: REPLIES.steppedDown });
    proxy.inject('commitTransaction', { instead: REPLIES.maxTimeExpired });
    proxy.inject('killSessions', { instead: { ok: 1 } });
    expect(await failure(insert(1).pipe(transactional(tm)))).to.be.instanceOf(CommitOutcomeUnknownError);
    expect(proxy.names()).to.eql(['insert', 'commitTransaction', 'commitTransaction', 'killSessions']);
    expect(proxy.commands.slice(1, 3).map((command) => command.recoveryToken)).to.eql([
      recoveryToken,
      recoveryToken,
    ]);
    expect(proxy.openTransactions()).to.equal(0);
  });

  // Later drivers ignore that option, and warn of it.
  if (driverVersion.startsWith('6.')) {
    it("asks a majority when it is repeated, also under a client's timeoutMS", async () => {
      const { tm, insert, proxy } = await setUp({ client: { w: 1, timeoutMS: 5_000 } });
      proxy.inject('commitTransaction', { after: REPLIES.writeConcernTimeout });
      await value(insert(1).pipe(transactional(tm)));
      expect(proxy.commands.slice(1).map(({ writeConcern }) => writeConcern.w)).to.eql([1, 'majority']);
    });
  }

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
