import { expect } from 'chai';
import { Pool } from 'pg';
import sinon from 'sinon';
import { IllegalTransactionStateError } from '../../../lib';
import { PgAdapter } from '../../../lib/adapters/pg';
import { BranchInDoubtError, XaAdapter } from '../../../lib/distributed/xa';
import { failure, value, values } from '../../support/observe';
import { until } from '../../support/server';
import { account, instance, keysIn, MIXED, recoverElsewhere, setUp, strand, TEXTS } from './fixture';
import { describeXa, NAME } from './sites';

const on = (transactionId: string) => ({ transactionId, resource: 'b' });

async function assertRefused(call$, words: string) {
  const error = await failure(call$);
  expect(error).to.be.instanceOf(IllegalTransactionStateError);
  expect(error.message).to.include(words);
}

/** An instance that cannot reach the resource at `index`. */
async function without(layout, index: number) {
  const other = await instance(layout);
  sinon.stub(other.dbs[index], 'connect').rejects(new Error('Down.'));
  return other.xa;
}

describeXa('The calls for operators', () => {
  for (const [title, layout] of MIXED) {
    describe(`with ${title}`, () => {
      it('list the branches in doubt, oldest first, and resolve each as the log says and no other way', async () => {
        const { xa, at, committed, prepared } = await setUp(layout, {
          max: 1,
          options: { recoverAfter: 60_000 },
        });
        const before = Date.now();
        const [decided, undecided] = [await strand(layout, 1, 'commit'), await strand(layout, 2, 'rollback')];
        const after = Date.now();
        const rows = await at[0].look('select * from rxtx_decision');

        const clock = sinon.stub(Date, 'now').returns(after + 5_000);
        const [branches, ...more] = await values(xa.inDoubt());
        clock.restore();
        expect([branches.map((branch) => ({ ...branch, age: 0 })), more]).to.eql([
          [
            { ...on(decided), decision: 'commit', age: 0 },
            { ...on(undecided), decision: 'none', age: 0 },
          ],
          [],
        ]);
        for (const { age } of branches) expect(age).to.be.within(5_000, 5_000 + after - before);
        expect(await at[0].look('select * from rxtx_decision')).to.eql(rows);

        await assertRefused(
          xa.resolve(branches[0], 'rollback', { withoutDecision: true }),
          "is 'commit', not 'rollback'",
        );
        await assertRefused(xa.resolve(branches[1], 'commit'), '{ againstDecision: true }');
        await assertRefused(
          xa.forget(decided, { assumeFinished: true }),
          'on resource "b" is still prepared',
        );
        expect(await prepared()).to.have.length(2);

        expect(await values(xa.resolve(branches[0], 'commit'))).to.eql([true]);
        expect(await values(xa.resolve(branches[1], 'rollback'))).to.eql([true]);
        expect(await values(xa.resolve(branches[0], 'rollback'))).to.eql([false]);
        expect([await committed(), await value(xa.inDoubt())]).to.eql([[[1], [1]], []]);
      });

      it('go against a decision when told so, which recovery reports until it is forgotten', async () => {
        const { xa, committed } = await setUp(layout);
        const [decided, undecided] = [await strand(layout, 1, 'commit'), await strand(layout, 2, 'rollback')];
        expect(await value(xa.resolve(on(decided), 'rollback', { againstDecision: true }))).to.equal(true);
        expect(await value(xa.resolve(on(undecided), 'commit', { againstDecision: true }))).to.equal(true);
        expect([await committed(), keysIn((await value(xa.recover())).heuristic)]).to.eql([
          [[1], [2]],
          ['b'],
        ]);

        await assertRefused((await without(layout, 1)).forget(decided), 'could not be asked');
        expect([await value(xa.forget(decided)), await value(xa.forget(decided))]).to.eql([true, false]);
        expect((await value(xa.recover())).heuristic).to.eql([]);
      });

      it('work while the log is down, but resolve only when told to do without the decision', async () => {
        const { committed } = await setUp(layout);
        const branch = on(await strand(layout, 1, 'commit'));
        const xa = await without(layout, 0);
        expect((await value(xa.inDoubt())).map(({ decision }) => decision)).to.eql(['unknown']);
        await assertRefused(
          xa.resolve(branch, 'commit', { againstDecision: true }),
          '{ withoutDecision: true }',
        );
        expect(await value(xa.resolve(branch, 'commit', { withoutDecision: true }))).to.equal(true);
        expect(await committed()).to.eql([[1], [1]]);
      });

      it('list past a coordinator that is deciding, and do not roll back under it', async () => {
        const { at, proxies, transfer, committed } = await setUp(layout, { proxied: true });
        const holding = proxies[0].hold('COMMIT');
        const transferring = values(transfer(1));
        const decide = await holding;
        const operator = await instance(layout, { proxied: true });
        const [branch] = await value(operator.xa.inDoubt());
        expect(branch).to.include({ resource: 'b', decision: 'none' });

        // The decision comes after the operator has seen that there is none.
        const reading = operator.proxies[0].hold('SELECT id FROM');
        const finishing = proxies[1].hold(TEXTS[at[1].kind].commit);
        const refusing = assertRefused(operator.xa.resolve(branch, 'rollback'), "the decision is 'commit'");
        const read = await reading;
        decide();
        const finish = await finishing;
        read();
        await refusing;
        finish();
        expect([await transferring, await committed()]).to.eql([
          [1, 1],
          [[1], [1]],
        ]);
      });
    });
  }

  const layout = ['mysql', 'pg'] as const;

  it('take neither a pruned row for a rollback, nor its branch for one in doubt', async () => {
    const { xa, proxies, committed } = await setUp(layout, { proxied: true });
    const branch = on(await strand(layout, 1, 'commit'));
    const reads: (() => void)[] = [];
    const calls: Promise<unknown>[] = [];
    for (const call$ of [xa.resolve(branch, 'commit'), xa.inDoubt()]) {
      const reading = proxies[0].hold('SELECT id');
      calls.push(value<unknown>(call$));
      reads.push(await reading);
    }
    expect(await recoverElsewhere(layout)).to.include({ pruned: 1 });
    for (const read of reads) read();
    expect([await Promise.all(calls), await committed()]).to.eql([
      [false, []],
      [[1], [1]],
    ]);
  });

  it('refuse under any option while a coordinator that they cannot disconnect is deciding', async function () {
    this.timeout(60_000);
    const { at, proxies, transfer, committed } = await setUp(layout, { proxied: true });
    const holding = proxies[0].hold('COMMIT');
    const transferring = values(transfer(1));
    const decide = await holding;
    const { xa } = await instance(layout, { urls: [await account(at[0], 'all on rxtx_decision')] });
    const [branch] = await value(xa.inDoubt());
    const error = await failure(
      xa.resolve(branch, 'rollback', { againstDecision: true, withoutDecision: true }),
    );
    decide();
    expect(error)
      .to.be.instanceOf(BranchInDoubtError)
      .and.to.match(/its coordinator has not ended/);
    expect([await transferring, await committed()]).to.eql([
      [1, 1],
      [[1], [1]],
    ]);
  });

  it('fail rather than leave out a resource that is down, unless it is not asked for', async () => {
    await setUp(layout);
    const xa = await without(layout, 1);
    expect((await failure(xa.inDoubt())).message).to.equal('Down.');
    expect(await value(xa.inDoubt({ resources: ['a'] }))).to.eql([]);
  });

  it('do not know the decision on a branch of another log or a later release', async () => {
    const { at, xa } = await setUp(layout);
    const branch = on(await strand(layout, 1, 'rollback'));
    await at[1].look(`begin; prepare transaction 'rxtx2:${NAME}:later:b'`);
    const other = await instance(layout, { options: { table: `${at[0].database.schema}.rxtx_decision` } });
    const listed = await value(other.xa.inDoubt());
    await assertRefused(
      xa.resolve(on(`rxtx2:${NAME}:later`), 'rollback', { withoutDecision: true }),
      'later format',
    ).finally(() => at[1].resolve(`'rxtx2:${NAME}:later:b'`, 'rollback'));
    expect(listed.map(({ transactionId, decision }) => [transactionId, decision])).to.eql([
      [branch.transactionId, 'unknown'],
      [`rxtx2:${NAME}:later`, 'unknown'],
    ]);
    await assertRefused(other.xa.resolve(branch, 'rollback'), 'another log decides it');
    await value(xa.recover());
  });

  it('forget a row that nothing can vouch for only when told to assume that it is finished', async () => {
    const { xa, at } = await setUp(['pg', 'mysql']);
    const takenOver = await strand(['pg', 'mysql'], 1, 'commit');
    await until('recovery has committed it', async () => (await value(xa.recover())).committed.length > 0);
    const [orphan, later] = [1, 2].map((last) => `rxtx1:${NAME}:0m0000000000000000000000${last}`);
    await at[0].look(
      `insert into rxtx_decision (id, format, branches) values ('${orphan}', 1, 'gone:1'), ('${later}', 2, '')`,
    );
    for (const [id, why] of [
      [takenOver, 'has not restarted'],
      [orphan, 'lacks the resource "gone"'],
      [later, 'later format'],
    ]) {
      await assertRefused(xa.forget(id), why);
      expect(await value(xa.forget(id, { assumeFinished: true }))).to.equal(true);
    }
    expect(await at[0].look('select id from rxtx_decision')).to.eql([]);
  });
});

describe('The calls for operators, given a bad argument,', () => {
  // It does not connect until it is used.
  const xa = new XaAdapter({ name: 'bank', resources: { b: new PgAdapter(new Pool()) }, log: 'b' });
  const id = 'rxtx1:bank:0m00000000000000000000001';

  for (const [words, call] of Object.entries<() => unknown>({
    "keys among 'b'": () => xa.inDoubt({ resources: ['c' as 'b'] }),
    'first argument of resolve()': () => xa.resolve(id as never, 'commit'),
    '"resource" in resolve()': () => xa.resolve({ transactionId: id, resource: 'c' }, 'commit'),
    '"transactionId" in resolve()': () => xa.resolve(on(id.replace('bank', 'shop')), 'commit'),
    'second argument of resolve()': () => xa.resolve(on(id), 'none' as never),
    '"againstDecision"': () => xa.resolve(on(id), 'commit', { againstDecision: 'false' as never }),
    'first argument of forget()': () => xa.forget(`${id}' or ''='`),
    'Valid keys: assumeFinished': () => xa.forget(id, { force: true } as never),
  }))
    it(`throw at once, and name ${words}`, () => expect(call).to.throw(TypeError, words));
});
