import { expect } from 'chai';
import sinon from 'sinon';
import { RecordingAdapter } from '../../../lib/testing';
import { manage } from '../../support/clean-up';
import { setUp, SLEEP } from '../../support/fixture';
import { boom, deferred, failure, value } from '../../support/observe';
import { untilSleeping } from '../../support/server';

const states = (tm) => tm.openTransactions().map(({ name, state }) => `${name} ${state}`);

describe('openTransactions', () => {
  it('tells what each transaction waits for, oldest first', async () => {
    const { tm, db } = setUp({ max: 2 });
    const abort = new AbortController();
    const [isIdle, never] = [deferred(), new Promise(() => undefined)];
    const start = (name, work) => failure(tm.run(work, { name, signal: abort.signal }));
    const runs = [
      start('a', () => never),
      start('b', () => value(db.query('select 1')).then(() => (isIdle.resolve(), never))),
      start('c', () => value(db.query(SLEEP))),
      start('d', () => value(db.query('select 1'))),
    ];
    await Promise.all([isIdle.promise, untilSleeping()]);
    expect(states(tm)).to.eql(['a not-started', 'b idle', 'c running', 'd connecting']);
    abort.abort();
    expect(states(tm)).to.include.members(['b rolling-back', 'c rolling-back']);
    await Promise.all(runs);
    expect(tm.openTransactions()).to.eql([]);
  });

  it('shows a commit until its reply', async () => {
    const db = new RecordingAdapter();
    const { tm } = manage(db);
    const connection = await db.connect();
    const seen = [];
    sinon.stub(db, 'connect').resolves(connection);
    sinon
      .stub(connection, 'commit')
      .callsFake(async () => (seen.push(...states(tm)), { outcome: 'committed' }));
    await tm.run((tx) => (tx.afterCommit(() => seen.push(...states(tm))), value(db.query('a'))), {
      name: 'a',
    });
    expect(seen).to.eql(['a committing']);
  });

  it("lists the manager's own real transactions, with age and attempt and nothing else", async () => {
    const db = new RecordingAdapter();
    const [{ tm }, other] = [manage(db), manage(db)];
    const now = sinon.stub(performance, 'now').returns(1_000);
    const inner = () => (now.returns(1_300), [tm.openTransactions(), other.tm.openTransactions()]);
    const work = async ({ attempt }) => {
      if (attempt === 1) throw boom;
      now.returns(1_200);
      return tm.run(() => tm.run(inner, { propagation: 'REQUIRES_NEW' }), { propagation: 'NESTED' });
    };
    expect(await tm.run(work, { name: 'outer', retry: { count: 1, delay: 0, when: () => true } })).to.eql([
      [
        { name: 'outer', age: 300, attempt: 2, state: 'not-started' },
        { name: undefined, age: 100, attempt: 1, state: 'not-started' },
      ],
      [],
    ]);
  });
});
