import { expect } from 'chai';
import { concat, defer } from 'rxjs';
import {
  CommitOutcomeUnknownError,
  currentTransaction,
  ImplicitCommitError,
  TransactionTimeoutError,
  transactional,
} from '../../../lib';
import { BranchInDoubtError, HeuristicOutcomeError } from '../../../lib/distributed/xa';
import { afterSpec, manage } from '../../support/clean-up';
import { deferred, failure, step, value, values, watch } from '../../support/observe';
import { until } from '../../support/server';
import {
  account,
  instance,
  keysIn,
  LAYOUTS,
  MIXED,
  recoverElsewhere,
  setUp,
  TEXTS,
  WRITE_ROW,
} from './fixture';
import { describeXa } from './sites';

const outcomeOf = (source, tm, options?) => {
  const outcome = deferred<string>();
  const note$ = step(() => currentTransaction().afterCompletion(outcome.resolve));
  return { source$: concat(note$, source).pipe(transactional(tm, options)), outcome: outcome.promise };
};

describeXa('Two-phase commit', () => {
  for (const [title, layout] of MIXED) {
    const voter = layout[1] === 'pg' ? 'pg' : 'mysql';
    const REQUESTS = [
      { on: 1, text: voter === 'pg' ? 'txid_current' : 'XA END', commits: [] },
      { on: 0, text: WRITE_ROW, commits: [] },
      { on: 1, text: TEXTS[voter].prepare, commits: [] },
      { on: 0, text: 'COMMIT', commits: ['drop-reply'] },
      { on: 1, text: TEXTS[voter].commit, commits: ['cut', 'drop-reply'] },
    ];

    for (const { on, text, commits } of REQUESTS) {
      for (const fault of ['cut', 'drop-reply'] as const) {
        it(`tells the truth and leaves nothing prepared, with ${title}, after a ${fault} at ${text}`, async () => {
          const { tm, proxies, everywhere, transfer, committed, prepared, reported } = await setUp(layout, {
            proxied: true,
            max: 1,
          });
          void proxies[on].on(text, fault);
          const { source$, outcome } = outcomeOf(everywhere(1), tm);
          const { completed, error } = await watch(source$).ended;

          const isCommitted = commits.includes(fault);
          expect([completed, await outcome]).to.eql([isCommitted, isCommitted ? 'committed' : 'rolled-back']);
          expect(error ?? {}).not.to.be.instanceOf(CommitOutcomeUnknownError);
          expect(await prepared()).to.eql([]);
          for (const report of reported.splice(0))
            expect(report.error).not.to.be.instanceOf(BranchInDoubtError);
          await values(transfer(2));
          expect(await committed()).to.eql(layout.map(() => (isCommitted ? [1, 2] : [2])));
        });
      }
    }

    it(`rolls back if the subscriber leaves during the first phase, with ${title}`, async () => {
      const { tm, proxies, everywhere, committed, logged } = await setUp(layout, { proxied: true });
      const holding = proxies[1].hold(TEXTS[voter].prepare);
      const { source$, outcome } = outcomeOf(everywhere(1), tm);
      const { unsubscribe } = watch(source$);
      const prepare = await holding;
      unsubscribe();
      prepare();
      expect(await outcome).to.equal('rolled-back');
      expect([await committed(), await logged()]).to.eql([[[], []], []]);
    });

    it(`commits if the subscriber leaves after the decision was sent, with ${title}`, async () => {
      const { tm, proxies, everywhere, committed } = await setUp(layout, { proxied: true });
      const holding = proxies[0].hold('COMMIT');
      const { source$, outcome } = outcomeOf(everywhere(1), tm);
      const { unsubscribe } = watch(source$);
      const decide = await holding;
      unsubscribe();
      decide();
      expect(await outcome).to.equal('committed');
      expect(await committed()).to.eql([[1], [1]]);
    });

    it(`rolls back a branch whose PREPARE got no answer before an abort, with ${title}`, async () => {
      const { proxies, transfer, committed, prepared, reported } = await setUp(layout, { proxied: true });
      const controller = new AbortController();
      void proxies[1].on(TEXTS[voter].prepare, 'stall-reply').then(() => controller.abort());
      expect(await failure(transfer(1, { signal: controller.signal }))).to.equal(controller.signal.reason);
      expect(reported.splice(0)).to.have.length(1);
      expect([await committed(), await prepared()]).to.eql([[[], []], []]);
    });

    it(`commits a branch on a fresh connection if its own stalls, with ${title}`, async () => {
      const { proxies, transfer, committed, reported } = await setUp(layout, { proxied: true, max: 1 });
      void proxies[1].on(TEXTS[voter].commit, 'stall');
      expect(await values(transfer(1))).to.eql([1, 1]);
      expect(reported.splice(0).map(({ during }) => during)).to.eql(['the second phase']);
      expect(await committed()).to.eql([[1], [1]]);
    });

    it(`says that the outcome is unknown if the log cannot be asked, with ${title}`, async () => {
      const { proxies, transfer, committed, reported } = await setUp(layout, { proxied: true });
      void proxies[0].on('COMMIT', 'drop-reply').then(() => proxies[0].on(WRITE_ROW, 'cut'));
      expect(await failure(transfer(1, { retry: { count: 3, when: () => true } }))).to.be.instanceOf(
        CommitOutcomeUnknownError,
      );
      expect(reported.splice(0).map(({ during }) => during)).to.eql(['reading the decision']);
      expect(keysIn((await recoverElsewhere(layout)).committed)).to.eql(['b']);
      expect(await committed()).to.eql([[1], [1]]);
    });

    it(`finishes the branch by itself after it gave up on an overdue decision, with ${title}`, async () => {
      const { tm, proxies, transfer, committed, prepared, reported } = await setUp(layout, {
        proxied: true,
        options: { acquireTimeout: 50 },
      });
      const controller = new AbortController();
      void proxies[0].on('COMMIT', 'stall-reply').then(() => controller.abort());
      expect(await failure(transfer(1, { signal: controller.signal }))).to.be.instanceOf(
        CommitOutcomeUnknownError,
      );
      await until('the branch is finished', async () => (await prepared()).length === 0);
      await tm.drain();
      reported.splice(0);
      expect(await committed()).to.eql([[1], [1]]);
    });
  }

  for (const [title, layout] of Object.entries(LAYOUTS)) {
    it(`never takes a pruned decision for a rollback, with ${title}`, async () => {
      const { at, proxies, transfer, committed, reported } = await setUp(layout, { proxied: true });
      const asking = proxies[0].on('COMMIT', 'drop-reply').then(() => proxies[0].hold(WRITE_ROW));
      const failing = failure(transfer(1));
      const ask = await asking;
      await recoverElsewhere(layout);
      // As after a restart of the branch's server.
      await at[0].look('update rxtx_decision set kept_at = 0');
      await recoverElsewhere(layout);
      expect(await at[0].look('select * from rxtx_decision')).to.eql([]);
      ask();
      expect(await failing).to.be.instanceOf(CommitOutcomeUnknownError);
      expect(await committed()).to.eql([[1], [1]]);
      reported.splice(0);
    });
  }

  it('rolls every branch back with the error of the one whose PREPARE fails', async () => {
    const { tm, dbs, everywhere, committed, prepared, logged } = await setUp([
      'mysql',
      'mysql2',
      'pg',
      'pg2',
    ]);
    const twice$ = dbs[3].query('insert into deferred values (1), (1)');
    expect(await failure(concat(everywhere(1), twice$).pipe(transactional(tm)))).to.include({
      code: '23505',
    });
    expect([await committed(), await prepared(), await logged()]).to.eql([[[], [], [], []], [], []]);
  });

  it("rolls the branches back with the error with which the log's resource refuses to commit", async () => {
    const { tm, dbs, everywhere, committed, prepared } = await setUp(['pg', 'mysql', 'pg2']);
    const twice$ = dbs[0].query('insert into deferred values (1), (1)');
    expect(await failure(concat(everywhere(1), twice$).pipe(transactional(tm)))).to.include({
      code: '23505',
    });
    expect([await committed(), await prepared()]).to.eql([[[], [], []], []]);
  });

  it('cancels a PREPARE that waits for a lock when the timeout passes', async () => {
    const { tm, dbs, insert, committed } = await setUp(['mysql', 'pg']);
    const claim$ = dbs[1].query('insert into deferred values (1)');
    const [claimed, release] = [deferred(), deferred()];
    const holder = manage(dbs[1]).tm.run(async (tx) => {
      await value(claim$);
      claimed.resolve();
      await release.promise;
      tx.setRollbackOnly();
    });
    await claimed.promise;
    const error = await failure(concat(insert(dbs[0], 1), claim$).pipe(transactional(tm, { timeout: 400 })));
    release.resolve();
    await holder;
    expect(error).to.be.instanceOf(TransactionTimeoutError);
    expect(await committed()).to.eql([[], []]);
  });

  it('reports a branch that an operator rolled back after the decision to commit, until its row is deleted', async () => {
    const layout = ['mysql', 'pg'] as const;
    const { tm, at, proxies, everywhere, committed, prepared } = await setUp(layout, { proxied: true });
    const holding = proxies[1].hold('COMMIT PREPARED');
    const { source$, outcome } = outcomeOf(everywhere(1), tm, { propagation: 'REQUIRES_NEW' });
    let runs = 0;
    const failing = failure(
      defer(() => (runs++, source$)).pipe(transactional(tm, { retry: { count: 1, when: () => true } })),
    );
    const commit = await holding;
    await at[1].resolve((await prepared())[0], 'rollback');
    commit();

    const error = await failing;
    expect(error)
      .to.be.instanceOf(HeuristicOutcomeError)
      .and.include({ resource: 'b', code: 'HEURISTIC_OUTCOME' });
    expect([await outcome, runs, await committed()]).to.eql(['unknown', 1, [[1], []]]);
    for (let pass = 0; pass < 2; pass++)
      expect((await recoverElsewhere(layout)).heuristic.map(({ transactionId }) => transactionId)).to.eql([
        error.transactionId,
      ]);
    await at[0].look(`delete from rxtx_decision where id = '${error.transactionId}'`);
    expect((await recoverElsewhere(layout)).heuristic).to.eql([]);
  });

  it('reports a branch that an operator committed, although the transaction then rolled back', async () => {
    const { at, proxies, transfer, committed, prepared, reported } = await setUp(['pg', 'pg2'], {
      proxied: true,
    });
    void proxies[0].on('COMMIT', 'cut');
    const holding = proxies[1].hold('ROLLBACK PREPARED');
    const failing = failure(transfer(1));
    const rollBack = await holding;
    await at[1].resolve((await prepared())[0], 'commit');
    rollBack();
    expect(await failing).to.be.instanceOf(HeuristicOutcomeError);
    expect([await committed(), reported]).to.eql([[[], [1]], []]);
  });

  it('takes an operator who ended a branch as it was decided for a help', async () => {
    const { at, proxies, transfer, committed, prepared } = await setUp(['pg', 'pg2'], { proxied: true });
    const holding = proxies[1].hold('COMMIT PREPARED');
    const transferring = values(transfer(1));
    const commit = await holding;
    await at[1].resolve((await prepared())[0], 'commit');
    commit();
    expect([await transferring, await committed()]).to.eql([
      [1, 1],
      [[1], [1]],
    ]);
  });

  it('makes the decision durable where commits are asynchronous', async () => {
    const { tm, at, dbs, everywhere } = await setUp(['pg', 'mysql']);
    await at[0].look(`
      create function note() returns trigger language plpgsql as
        $$ begin raise exception '%', current_setting('synchronous_commit'); end $$;
      create constraint trigger note after insert on rxtx_decision initially deferred for each row execute function note()`);
    afterSpec('pools', () => at[0].look('drop function note cascade'));
    const lax$ = dbs[0].query('set local synchronous_commit = off');
    expect(await failure(concat(lax$, everywhere(1)).pipe(transactional(tm)))).to.include({ message: 'on' });
  });

  for (const command of ['set local role', 'set role']) {
    it(`finishes a branch that ran ${command}, and leaves that role to no later borrower`, async () => {
      const { at, committed } = await setUp(['mysql', 'pg']);
      const url = await account(at[1]);
      const [app, tenant] = [new URL(url).username, new URL(await account(at[1])).username];
      await at[1].look(`grant ${tenant} to ${app}`);
      const { tm, dbs, proxies, everywhere } = await instance(['mysql', { ...at[1], database: { url } }], {
        proxied: true,
        max: 1,
      });
      // Behind a pooler, that would reach other clients.
      if (command === 'set local role') void proxies[1].on('SET ROLE', 'cut');

      await values(concat(dbs[1].query(`${command} ${tenant}`), everywhere(1)).pipe(transactional(tm)));
      expect(await committed()).to.eql([[1], [1]]);
      const { rows } = await value(dbs[1].query('select current_user'));
      expect(rows).to.eql([{ current_user: app }]);
    });
  }

  it('finishes a branch that left the role of its connection, and gives the connection that role back', async () => {
    const { at, committed } = await setUp(['mysql', 'pg']);
    const url = await account(at[1]);
    const [app, tenant] = [new URL(url).username, new URL(await account(at[1])).username];
    await at[1].look(`grant ${tenant} to ${app}`);
    const { tm, dbs, everywhere } = await instance(['mysql', { ...at[1], database: { url } }], { max: 1 });
    await value(dbs[1].query(`set role ${tenant}`));

    await values(concat(dbs[1].query(`set local role ${app}`), everywhere(1)).pipe(transactional(tm)));
    expect(await committed()).to.eql([[1], [1]]);
    expect((await value(dbs[1].query('select current_user'))).rows).to.eql([{ current_user: tenant }]);
  });

  it('says so if a prepared branch had written to a table that cannot roll back', async () => {
    const { tm, at, dbs, everywhere } = await setUp(['pg', 'mysql']);
    await at[1].look('create table untransactional (id int) engine = MyISAM');
    afterSpec('proxies', () => at[1].look('drop table untransactional'));
    const steps = [
      dbs[1].query('insert into untransactional values (1)'),
      dbs[0].query('insert into deferred values (1), (1)'),
    ];
    expect(await failure(concat(everywhere(1), ...steps).pipe(transactional(tm)))).to.be.instanceOf(
      ImplicitCommitError,
    );
  });
});
