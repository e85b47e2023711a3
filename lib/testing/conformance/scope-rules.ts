/** Propagation and options. What an adapter says it cannot do must be refused. */
import assert from 'node:assert/strict';
import {
  catchError,
  concat,
  concatMap,
  EMPTY,
  merge,
  type Observable,
  Subject,
  take,
  throwError,
} from 'rxjs';
import {
  PoolDeadlockError,
  UnexpectedRollbackError,
  UnsupportedTransactionOptionError,
} from '../../core/errors';
import { ISOLATIONS } from '../../core/options/options';
import { assertFails, type Bench, completion, endingOf, errorOf, FAILURE, type Rule } from './fixture';

const failure$ = throwError(() => FAILURE);
const swallow = catchError((error: unknown) => (error === FAILURE ? EMPTY : throwError(() => error)));

function nested(bench: Bench, ...steps: Observable<unknown>[]): Observable<unknown> {
  return bench.scope(concat(...steps), { propagation: 'NESTED' }).pipe(swallow);
}

/** Checks `work$` on an adapter that has savepoints, and its refusal on one that has none. */
async function checkNested(
  bench: Bench,
  work$: Observable<unknown>,
  expected: readonly number[],
): Promise<void> {
  if (bench.adapter.supportsSavepoints) await completion(bench.scope(work$).pipe(swallow));
  else await assertFails(bench.scope(work$), UnsupportedTransactionOptionError);
  await bench.assertCommitted(bench.adapter.supportsSavepoints ? expected : []);
}

export const SCOPE_RULES: readonly Rule[] = [
  {
    name: 'rolls everything back when a joined scope has failed',
    options: { poolSize: 1 },
    async check(bench) {
      const inner$ = bench.scope(concat(bench.write(2), failure$)).pipe(swallow);
      await assertFails(bench.scope(concat(bench.write(1), inner$)), UnexpectedRollbackError);
      await bench.assertCommitted([]);
    },
  },
  {
    name: 'keeps REQUIRES_NEW and NOT_SUPPORTED work when the outer scope fails',
    async check(bench) {
      const work$ = concat(
        bench.write(1),
        bench.scope(bench.write(2), { propagation: 'REQUIRES_NEW' }),
        bench.scope(bench.write(3), { propagation: 'NOT_SUPPORTED' }),
        bench.write(4),
        failure$,
      );
      assert.equal(await errorOf(bench.scope(work$)), FAILURE);
      await bench.assertCommitted([2, 3]);
    },
  },
  {
    name: 'does not wait for ever when REQUIRES_NEW finds the pool full, and not at all if it has a capacity',
    options: { poolSize: 1, acquireTimeout: 2_000 },
    async check(bench) {
      const work$ = concat(bench.write(1), bench.scope(bench.write(2), { propagation: 'REQUIRES_NEW' }));
      const { outcome, error } = await endingOf(bench, work$);
      if (bench.adapter.capacity)
        assert.ok(error instanceof PoolDeadlockError, 'It gave no PoolDeadlockError.');
      await bench.assertCommitted(outcome === 'committed' ? [1, 2] : []);
    },
  },
  {
    name: 'undoes the middle one of three concurrent NESTED scopes, or refuses them',
    check: (bench) =>
      checkNested(
        bench,
        merge(
          nested(bench, bench.write(1)),
          nested(bench, bench.write(2), failure$),
          nested(bench, bench.write(3)),
        ),
        [1, 3],
      ),
  },
  {
    name: 'undoes a NESTED scope with those inside it, or refuses them',
    check: (bench) =>
      checkNested(
        bench,
        concat(
          bench.write(1),
          nested(bench, bench.write(2), nested(bench, bench.write(3)), failure$),
          bench.write(4),
        ),
        [1, 4],
      ),
  },
  {
    name: 'undoes a NESTED scope that succeeded when the outer one fails, or refuses it',
    check: (bench) => checkNested(bench, concat(nested(bench, bench.write(1)), failure$), []),
  },
  {
    name: 'runs a statement that another transaction triggers in the one that subscribed',
    async check(bench) {
      const hot = new Subject<number>();
      const listening = completion(
        bench.scope(
          hot.pipe(
            take(1),
            concatMap((id) => bench.write(id)),
          ),
        ),
      );
      const feeding = bench.manager.run(async (transaction) => {
        await completion(bench.write(1));
        hot.next(2);
        transaction.setRollbackOnly();
      });
      await Promise.all([listening, feeding]);
      await bench.assertCommitted([2]);
    },
  },
  {
    name: 'commits at each isolation level that it lists, and refuses the others',
    options: { poolSize: 1 },
    async check(bench) {
      const expected: number[] = [];
      for (const [id, isolation] of ISOLATIONS.entries()) {
        const work$ = bench.scope(bench.write(id), { isolation });
        if (bench.adapter.isolationLevels.includes(isolation))
          await completion(work$).then(() => expected.push(id));
        else await assertFails(work$, UnsupportedTransactionOptionError);
      }
      await bench.assertCommitted(expected);
    },
  },
  {
    name: 'refuses a write in a read-only transaction, and not in the next one on that connection',
    options: { poolSize: 1 },
    async check(bench) {
      await errorOf(bench.scope(bench.write(1), { readOnly: true }));
      await completion(concat(bench.write(2), bench.scope(bench.write(3))));
      await bench.assertCommitted([2, 3]);
    },
  },
];
