import { AsyncLocalStorage } from 'node:async_hooks';
import { expect } from 'chai';
import { concat, concatMap, forkJoin, Subject, take } from 'rxjs';
import {
  IllegalTransactionStateError,
  ReactiveTransactionManager,
  transactional,
  TransactionTimeoutError,
  withTransactions,
} from '../../../lib';
import { XaAdapter } from '../../../lib/distributed/xa';
import { RecordingAdapter } from '../../../lib/testing';
import { manage } from '../../support/clean-up';
import { PG_PATHS, setUp } from '../../support/fixture';
import { boom, boom$, deferred, failure, hang, swallow, value, values, watch } from '../../support/observe';
import { committed } from '../../support/server';

function recording(onBegin = (db): unknown => db.query('hook'), options = {}) {
  const db = new RecordingAdapter(options);
  const query = (text) => value(db.query(text));
  return { db, query, ...manage(db, undefined, { onBegin: () => onBegin(db) }) };
}

describe('onBegin', () => {
  for (const [path, setup] of Object.entries(PG_PATHS)) {
    it(`sets what every statement of the transaction sees, and no later one, ${path}`, async () => {
      const { db, scalar } = setUp({ ...setup, max: 1 });
      const onBegin = ({ name }) => db.query("select set_config('app.tenant', $1, true)", [name]);
      const { tm } = manage(db, undefined, { onBegin });
      const tenant$ = scalar("select current_setting('app.tenant', true)");
      const used$ = db.use(async (client) => (await client.query('show app.tenant')).rows[0]['app.tenant']);
      const all$ = forkJoin([tenant$, tenant$, used$]);
      expect(await value(all$.pipe(transactional(tm, { name: 'a' })))).to.eql(['a', 'a', 'a']);
      expect(await value(used$.pipe(transactional(tm, { name: 'b' })))).to.equal('b');
      expect(await value(tenant$)).to.equal('');
    });
  }

  it('runs once in each real transaction, and keeps the order of the statements that waited', async () => {
    const { tm, db, query } = recording(async (own) => [
      await value(own.query('one')),
      await value(own.query('two')),
    ]);
    await tm.run(async () => {
      await Promise.all([query('a'), tm.run(() => query('b')), query('c')]);
      await tm.run(() => query('d'), { propagation: 'NOT_SUPPORTED' });
      await tm.run(() => query('e'), { propagation: 'REQUIRES_NEW' });
    });
    expect(db.log.join(' ')).to.equal('BEGIN one two a b c d BEGIN one two e COMMIT COMMIT');
  });

  it("does not run in a transaction with no statement, unless that has begin: 'eager'", async () => {
    const { tm, db } = recording();
    await tm.run(() => tm.run(() => 0, { propagation: 'NESTED' }));
    expect(db.log).to.eql([]);
    await value(tm.commit(await value(tm.getTransaction({ begin: 'eager' }))));
    expect(db.log).to.eql(['BEGIN', 'hook', 'COMMIT']);
  });

  it('runs outside the savepoint in which the first statement is, so its work outlives that', async () => {
    const { db, insert } = setUp({ max: 1 });
    const nested = () => transactional(tm, { propagation: 'NESTED' });
    const onBegin = () =>
      concat(insert(1), concat(insert(2), boom$).pipe(nested(), swallow), insert(3).pipe(nested()));
    const { tm } = manage(db, undefined, { onBegin });
    await values(concat(insert(4), boom$).pipe(nested(), swallow, transactional(tm)));
    expect(await committed()).to.eql([1, 3]);
  });

  it('is waited for by a commit, with the statements that nobody awaits', async () => {
    const { tm, db } = recording(async (own) => {
      await value(own.query('one'));
      own.query('two').subscribe();
    });
    await tm.run(() => void db.query('a').subscribe());
    await tm.run((tx) => tx.beforeCommit(() => db.query('b')));
    expect(db.log.join(' ')).to.equal('BEGIN one two a COMMIT BEGIN one two b COMMIT');
  });

  it('rolls back if it fails, whatever the work catches and the rollback rules say', async () => {
    for (const end of [() => boom$, () => Promise.reject(boom)]) {
      const { tm, db, query } = recording((own) => own.query('hook').pipe(concatMap(end)));
      const work = () => query('a').catch(() => query('b').catch(() => 'caught'));
      expect(await failure(tm.run(work, { noRollbackFor: Error }))).to.equal(boom);
      expect(db.log).to.eql(['BEGIN', 'hook', 'ROLLBACK']);
    }
    const { tm, db, query } = recording(() => {
      throw boom;
    });
    expect([await failure(tm.run(() => query('a'))), db.log]).to.eql([boom, []]);
  });

  it('runs again in a retry, which its own failure can cause', async () => {
    const { tm, db, query } = recording(undefined, { isTransient: (error) => error === boom });
    db.fail('hook', boom, { times: 1 });
    await tm.run(() => query('a'), { retry: { count: 1, delay: 0 } });
    expect(db.log.join(' ')).to.equal('BEGIN hook ROLLBACK BEGIN hook a COMMIT');
  });

  it('is stopped by an unsubscription or a timeout, and no statement runs without it', async () => {
    const { reached, hang$ } = hang();
    const { tm, db } = recording((own) => concat(own.query('hook'), hang$));
    const run = watch(db.query('a').pipe(transactional(tm)));
    await reached;
    run.unsubscribe();
    await tm.drain();
    expect(db.log).to.eql(['BEGIN', 'hook', 'ROLLBACK']);
    const error = await failure(db.query('a').pipe(transactional(tm, { timeout: 5 })));
    expect(error).to.be.instanceOf(TransactionTimeoutError);
    expect(db.log).not.to.include('a');
  });

  it('goes on if only the first statement is unsubscribed', async () => {
    const { tm, db, query } = recording();
    await tm.run(() => (db.query('a').subscribe().unsubscribe(), query('b')));
    expect(db.log).to.eql(['BEGIN', 'hook', 'b', 'COMMIT']);
  });

  it('fails, and does not hang, if it waits for a statement that waits for it', async () => {
    const first = deferred<unknown>();
    const { tm, query } = recording(() => first.promise, { acquireTimeout: 20 });
    const error = await failure(tm.run(() => query('a').then(first.resolve)));
    expect(error).to.be.instanceOf(IllegalTransactionStateError).with.property('message').include('onBegin');
  });

  it('sees the AsyncLocalStorage values of the code that opened the scope', async () => {
    const tenant = new AsyncLocalStorage<string>();
    const { tm, db } = recording((own) => own.query(`hook of ${tenant.getStore()}`));
    const shared = new Subject<string>();
    const work$ = shared.pipe(
      take(1),
      concatMap((text) => db.query(text)),
      transactional(tm),
    );
    const done = tenant.run('mine', () => value(work$));
    tenant.run('other', () => shared.next('a'));
    await done;
    expect(db.log).to.eql(['BEGIN', 'hook of mine', 'a', 'COMMIT']);
  });

  it("sees those of a decorated method's caller, whichever code in the method opens the scope", async () => {
    const tenant = new AsyncLocalStorage<string>();
    const { tm, db, query } = recording((own) => own.query(`hook of ${tenant.getStore()}`));
    const { work } = withTransactions({ work: () => tenant.run('other', query, 'a') }, tm, { work: {} });
    await tenant.run('mine', work);
    expect(db.log).to.eql(['BEGIN', 'hook of mine', 'a', 'COMMIT']);
  });

  it("runs for a statement of a member of the manager's adapter", async () => {
    const { db, scalar } = setUp();
    const xa = new XaAdapter({ name: 'begin-hook', resources: { db }, log: 'db' });
    const { tm } = manage(xa, undefined, { onBegin: () => db.query("set local app.tenant = 'x'") });
    expect(await value(scalar('show app.tenant').pipe(transactional(tm)))).to.equal('x');
  });

  it('must be a function', () => {
    const make = () => new ReactiveTransactionManager(new RecordingAdapter(), { onBegin: 'set' as never });
    expect(make).to.throw(TypeError, '"onBegin"');
  });
});
