import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect } from 'chai';
import { concat, fromEvent, merge, NEVER, takeUntil } from 'rxjs';
import { IllegalTransactionStateError, TransactionClosedError, transactional, within } from '../../../lib';
import { setUp, SLEEP } from '../../support/fixture';
import { boom, deferred, failure, step, value, watch } from '../../support/observe';
import { committed, untilSleeping } from '../../support/server';

describe('work that is left behind by inner scopes', () => {
  /** Runs `leave` in a joined scope whose own joined parent has ended already, and waits for that scope. */
  async function orphan(tm, leave: () => void) {
    const parentEnded = deferred();
    let child;
    await tm.run(() => void (child = tm.run(() => parentEnded.promise.then(leave))));
    parentEnded.resolve();
    await child;
  }

  for (const ending of ['fails', 'completes']) {
    for (const hasConnection of [true, false]) {
      it(`is stopped when an owner ${hasConnection ? 'with' : 'without'} a connection ${ending}`, async () => {
        const { tm, insert } = setUp();
        const goOn = deferred();
        let late;
        const error = await failure(
          tm.run(async () => {
            if (hasConnection) await value(insert(1));
            await orphan(
              tm,
              () => void (late = failure(tm.run(() => goOn.promise.then(() => value(insert(2)))))),
            );
            if (ending === 'fails') throw boom;
          }),
        );
        goOn.resolve();
        if (ending === 'fails') expect(error).to.equal(boom);
        else expect(error).to.be.instanceOf(IllegalTransactionStateError);
        expect(await late).to.be.instanceOf(TransactionClosedError);
        expect(await committed()).to.eql([]);
      });
    }
  }

  it('is cancelled or dropped by the rollback, if it is statements', async () => {
    const { tm, db, insert, sent } = setUp();
    const run = tm.run(async () => {
      await orphan(tm, () => void [db.query(SLEEP), insert(1)].map(watch));
      await untilSleeping();
      throw boom;
    });
    expect(await failure(run)).to.equal(boom);
    expect(sent).to.eql(['BEGIN', SLEEP, 'ROLLBACK']);
  });

  it('does not escape when a scope completes in the middle of the rollback', async () => {
    const { tm, db, insert, sent } = setUp();
    const run = tm.run(async () => {
      watch(db.query(SLEEP));
      let signal;
      watch(tm.execute((tx) => (({ signal } = tx), NEVER)));
      const pending$ = step(() => watch(merge(insert(1), insert(2))));
      watch(concat(pending$, NEVER).pipe(takeUntil(fromEvent(signal, 'abort')), transactional(tm)));
      await untilSleeping();
      throw boom;
    });
    expect(await failure(run)).to.equal(boom);
    expect(sent).to.eql(['BEGIN', SLEEP, 'ROLLBACK']);
  });

  it('is not sent for a sibling that the rollback has yet to reach', async () => {
    const { tm, insert, sent } = setUp();
    const run = tm.run(async () => {
      await value(insert(1));
      const open: unknown[] = [];
      for (let n = 0; n < 2; n++) watch(tm.execute((tx) => (open.push(tx), NEVER)));
      open[0].signal.addEventListener('abort', () => watch(insert(2).pipe(within(open[1]))));
      throw boom;
    });
    await failure(run);
    expect(sent).to.have.length(3);
  });
});

describe('a transaction that starts the next one', () => {
  it('is not kept in memory by its successors', async () => {
    setFlagsFromString('--expose-gc');
    const collect = runInNewContext('gc');
    const fixtures = [setUp(), setUp()];
    const refs: WeakRef<object>[] = [];
    const last = deferred<unknown>();
    const job = () => {
      const { tm, db } = fixtures[Math.floor(refs.length / 2) % 2];
      const work = async (tx) => {
        await value(db.query('select').pipe(transactional(tm, { propagation: 'NESTED' })));
        if (refs.push(new WeakRef(tx)) < 200) setImmediate(job);
        else last.resolve(tx);
      };
      void tm.run(work, { propagation: 'REQUIRES_NEW', timeout: 10_000 });
    };
    job();
    const newest = await last.promise;
    await Promise.all(fixtures.map(({ tm }) => tm.drain()));
    await new Promise(setImmediate);
    collect();
    expect(refs.at(-1).deref()).to.equal(newest);
    expect(refs.filter((ref) => ref.deref())).to.have.length.below(20);
  });
});
