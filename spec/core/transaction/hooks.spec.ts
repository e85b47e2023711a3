import { expect } from 'chai';
import { concat, concatMap, defer, EMPTY, from, NEVER, Subject, takeUntil, tap, timer } from 'rxjs';
import { currentTransaction, TransactionClosedError, UnexpectedRollbackError } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, boom$, failure, ids, step, value, values, watch } from '../../support/observe';
import { committed } from '../../support/server';

const PHASES = ['afterCompletion', 'afterRollback', 'afterCommit', 'beforeCompletion', 'beforeCommit'];

function listen(tx, log: string[], prefix = '') {
  for (const phase of PHASES) tx[phase]((...args) => log.push([prefix + phase, ...args].join(' ')));
}

describe('hooks', () => {
  for (const [ending, last$, order] of [
    [
      'commit',
      EMPTY,
      ['beforeCommit', 'beforeCompletion', 'COMMIT', 'release', 'afterCommit', 'afterCompletion committed'],
    ],
    [
      'rollback',
      boom$,
      ['beforeCompletion', 'ROLLBACK', 'release', 'afterRollback', 'afterCompletion rolled-back'],
    ],
  ] as const) {
    it(`run in order around a ${ending}, before the subscriber hears`, async () => {
      const { tm, insert, sent, wiretap } = setUp();
      wiretap.onRelease = () => sent.push('release');
      await value(tm.execute((tx) => (listen(tx, sent), concat(insert(1), last$)))).catch(() => undefined);
      expect(sent.slice(2)).to.eql(order);
    });
  }

  it('are awaited one by one, whether they return a value, a Promise or an Observable', async () => {
    const log: string[] = [];
    await setUp().tm.run((tx) => {
      tx.afterCommit(() => timer(2).pipe(tap(() => log.push('observable'))));
      tx.afterCommit(() => new Promise(setImmediate).then(() => log.push('promise')));
      tx.afterCommit(async () => defer(async () => log.push('observable from a promise')));
      tx.afterCommit(() => log.push('value'));
    });
    expect(log).to.eql(['observable', 'promise', 'observable from a promise', 'value']);
  });

  it('of joined and nested scopes wait for the real end', async () => {
    const { tm } = setUp();
    const log: string[] = [];
    await tm.run(async () => {
      await tm.run((tx) => listen(tx, log, 'joined '));
      await tm.run((tx) => listen(tx, log, 'nested '), { propagation: 'NESTED' });
      expect(log).to.eql([]);
    });
    const both = (phase) => [`joined ${phase}`, `nested ${phase}`];
    expect(log).to.eql(
      ['beforeCommit', 'beforeCompletion', 'afterCommit', 'afterCompletion committed'].flatMap(both),
    );
  });

  it('of a savepoint that rolled back hear of a rollback, though the transaction commits', async () => {
    const { tm, insert } = setUp();
    const log: string[] = [];
    const nested = { propagation: 'NESTED' } as const;
    await tm.run(async () => {
      await value(insert(1));
      await failure(tm.run(() => tm.run((tx) => listen(tx, log), nested).then(() => value(boom$)), nested));
    });
    expect(log).to.eql(['beforeCompletion', 'afterRollback', 'afterCompletion rolled-back']);
    expect(await committed()).to.eql([1]);
  });

  it('run at the end of a scope that has no transaction', async () => {
    const log: string[] = [];
    await setUp().tm.run((tx) => listen(tx, log), { propagation: 'SUPPORTS' });
    expect(log).to.eql(['beforeCommit', 'beforeCompletion', 'afterCommit', 'afterCompletion committed']);
  });

  it('must be functions', async () => {
    const { tm, insert } = setUp();
    expect((await failure(tm.run((tx) => tx.afterCommit(insert(1))))).message).to.match(
      /afterCommit.*a function/,
    );
  });

  describe('beforeCommit', () => {
    it('may write, open scopes and add hooks', async () => {
      const { tm, insert } = setUp();
      await tm.run((tx) =>
        tx.beforeCommit(() => {
          tx.beforeCommit(() => tm.run(() => value(insert(2)), { propagation: 'NESTED' }));
          return insert(1);
        }),
      );
      expect(await committed()).to.eql([1, 2]);
    });

    it('rolls back with its error, and skips the later ones', async () => {
      const { tm, insert } = setUp();
      const log: string[] = [];
      const run = tm.run((tx) => {
        tx.beforeCommit(() => concat(insert(1), boom$));
        listen(tx, log);
      });
      expect(await failure(run)).to.equal(boom);
      expect(log).to.eql(['beforeCompletion', 'afterRollback', 'afterCompletion rolled-back']);
      expect(await committed()).to.eql([]);
    });

    it('can still call setRollbackOnly()', async () => {
      const { tm, insert } = setUp();
      await values(tm.execute((tx) => (tx.beforeCommit(() => tx.setRollbackOnly()), insert(1))));
      expect(await committed()).to.eql([]);
    });

    it('is skipped in a transaction that cannot commit', async () => {
      const { tm, db, insert } = setUp();
      const run = tm.run(async (tx) => {
        tx.beforeCommit(() => insert(1));
        await failure(db.query('select 1/0'));
      });
      expect(await failure(run)).to.be.instanceOf(UnexpectedRollbackError);
    });
  });

  describe('beforeCompletion', () => {
    it('cannot stop a commit by throwing', async () => {
      const { tm, insert, reported } = setUp();
      await values(tm.execute((tx) => (tx.beforeCompletion(() => boom$), insert(1))));
      expect(reported.splice(0)).to.eql([{ error: boom, during: 'a beforeCompletion hook' }]);
      expect(await committed()).to.eql([1]);
    });

    it('cannot add a beforeCommit hook, which would never run', async () => {
      const { tm, reported } = setUp();
      await tm.run((tx) => tx.beforeCompletion(() => tx.beforeCommit(() => undefined)));
      expect(reported.splice(0)[0].error.message).to.include('too late');
    });

    it('cannot write on the way to a rollback', async () => {
      const { tm, insert, reported } = setUp();
      await failure(tm.execute((tx) => (tx.beforeCompletion(() => insert(1)), boom$)));
      expect(reported.splice(0)[0].error).to.be.instanceOf(TransactionClosedError);
      expect(await committed()).to.eql([]);
    });

    it('cannot hold up a rollback for ever', async () => {
      const { tm, insert, reported } = setUp();
      const never = () => new Promise(() => undefined);
      expect(
        await failure(tm.execute((tx) => (tx.beforeCompletion(never), concat(insert(1), boom$)))),
      ).to.equal(boom);
      expect(reported.splice(0)[0].error.message).to.include('did not finish');
    });
  });

  describe('after the end', () => {
    it('can query at pool size 1, outside the transaction', async () => {
      const { tm, insert } = setUp({ max: 1 });
      await values(tm.execute((tx) => (tx.afterCommit(() => insert(2)), insert(1))));
      await failure(
        tm.execute((tx) => (tx.afterRollback(() => tm.execute(() => insert(4))), concat(insert(3), boom$))),
      );
      expect(await committed()).to.eql([1, 2, 4]);
    });

    it('of a REQUIRES_NEW scope stay out of the suspended transaction too', async () => {
      const { tm, insert } = setUp();
      let seen;
      const inner$ = tm.execute(
        (tx) => (tx.afterCommit(() => ((seen = currentTransaction()), insert(1))), EMPTY),
        { propagation: 'REQUIRES_NEW' },
      );
      await failure(tm.execute(() => concat(inner$, boom$)));
      expect(seen).to.equal(undefined);
      expect(await committed()).to.eql([1]);
    });

    it('change nothing by throwing: it is committed, delivered, and later hooks run', async () => {
      const { tm, insert, reported } = setUp();
      const work$ = tm.execute((tx) => {
        tx.afterCommit(() => {
          throw boom;
        });
        tx.afterCommit(() => insert(2));
        tx.afterCompletion(() => insert(3));
        return insert(1);
      });
      expect(await values(work$)).to.eql([1]);
      expect(await committed()).to.eql([1, 2, 3]);
      expect(reported.splice(0)).to.eql([{ error: boom, during: 'an afterCommit hook' }]);
    });

    it('do not hide the first error', async () => {
      const { tm, reported } = setUp();
      expect(
        await failure(tm.execute((tx) => (tx.afterRollback(() => Promise.reject('second')), boom$))),
      ).to.equal(boom);
      expect(reported.splice(0)).to.eql([{ error: 'second', during: 'an afterRollback hook' }]);
    });

    it('can be 20,000 without exhausting the stack', async () => {
      let count = 0;
      await setUp().tm.run((tx) => ids(20_000).forEach(() => tx.afterCommit(() => count++)));
      expect(count).to.equal(20_000);
    });
  });

  describe('flush()', () => {
    function unitOfWork(tx, insert) {
      const pending: number[] = [];
      tx.beforeCommit(() => from(pending.splice(0)).pipe(concatMap(insert)));
      return pending;
    }

    it('runs beforeCommit hooks early, inside the transaction, and again at the commit', async () => {
      const { tm, insert, scalar } = setUp();
      await tm.run(async (tx) => {
        const pending = unitOfWork(tx, insert);
        pending.push(1);
        expect(await values(tx.flush())).to.eql([undefined]);
        expect(await value(scalar('select count(*)::int from item'))).to.equal(1);
        expect(await committed()).to.eql([]);
        pending.push(2);
      });
      expect(await committed()).to.eql([1, 2]);
    });

    it("in a savepoint leaves the parent's hooks alone, whose writes its rollback would lose", async () => {
      const { tm, insert } = setUp();
      await tm.run(async (tx) => {
        unitOfWork(tx, insert).push(1);
        await failure(tm.execute((nested) => concat(nested.flush(), boom$), { propagation: 'NESTED' }));
      });
      expect(await committed()).to.eql([1]);
    });

    it('waits for a parallel flush(), and then runs the hook itself', async () => {
      const { tm, insert, scalar } = setUp();
      const counts = await tm.run((tx) => {
        unitOfWork(tx, insert).push(1, 2);
        const count = () => value(concat(tx.flush(), scalar('select count(*)::int from item')));
        return Promise.all([count(), count()]);
      });
      expect(counts).to.eql([2, 2]);
    });

    for (const fails of [false, true]) {
      it(`that was unsubscribed still ${fails ? 'stops the commit by failing' : 'finishes its hook'}`, async () => {
        const { tm, insert } = setUp();
        const leave = new Subject<void>();
        const once = [
          concat(
            insert(1),
            step(() => leave.next()),
            insert(2),
            fails ? boom$ : EMPTY,
          ),
        ];
        const work$ = tm.execute(
          (tx) => (tx.beforeCommit(() => once.pop()), tx.flush().pipe(takeUntil(leave))),
        );
        expect((await watch(work$).ended).error?.cause).to.equal(fails ? boom : undefined);
        expect(await committed()).to.eql(fails ? [] : [1, 2]);
      });
    }

    it('of a savepoint that rolled back does not hold up the commit with a hook that hangs', async () => {
      const { tm, insert } = setUp();
      const leave = new Subject<void>();
      const stuck = () => new Promise(() => leave.next());
      const nested$ = tm.execute((tx) => (tx.beforeCommit(stuck), tx.flush()), { propagation: 'NESTED' });
      await values(tm.execute(() => concat(nested$.pipe(takeUntil(leave)), insert(1)), { timeout: 5_000 }));
      expect(await committed()).to.eql([1]);
    });

    it('fails with the reason when its scope is interrupted', async () => {
      const { tm } = setUp();
      const tx = await value(tm.getTransaction({ timeout: 20 }));
      tx.beforeCommit(() => NEVER);
      expect((await failure(tx.flush())).code).to.equal('TRANSACTION_TIMEOUT');
    });

    it('from inside a hook does not call that hook again', async () => {
      let calls = 0;
      await setUp().tm.run((tx) => tx.beforeCommit(() => (calls++, tx.flush())));
      expect(calls).to.equal(1);
    });
  });
});
