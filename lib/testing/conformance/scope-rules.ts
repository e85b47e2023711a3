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
import { assertFails, type Fixture, completion, outcomeOf, errorOf, FAILURE, type Rule } from './fixture';

const failure$ = throwError(() => FAILURE);
const swallow = catchError((error: unknown) => (error === FAILURE ? EMPTY : throwError(() => error)));

function nested(fixture: Fixture, ...steps: Observable<unknown>[]): Observable<unknown> {
  return fixture.scope(concat(...steps), { propagation: 'NESTED' }).pipe(swallow);
}

/** Checks `work$` on an adapter that has savepoints, and its refusal on one that has none. */
async function checkNested(
  fixture: Fixture,
  work$: Observable<unknown>,
  expected: readonly number[],
): Promise<void> {
  if (fixture.adapter.supportsSavepoints) await completion(fixture.scope(work$).pipe(swallow));
  else await assertFails(fixture.scope(work$), UnsupportedTransactionOptionError);
  await fixture.assertCommitted(fixture.adapter.supportsSavepoints ? expected : []);
}

export const SCOPE_RULES: readonly Rule[] = [
  {
    name: 'rolls everything back when a joined scope has failed',
    options: { poolSize: 1 },
    async check(fixture) {
      const inner$ = fixture.scope(concat(fixture.write(2), failure$)).pipe(swallow);
      await assertFails(fixture.scope(concat(fixture.write(1), inner$)), UnexpectedRollbackError);
      await fixture.assertCommitted([]);
    },
  },
  {
    name: 'keeps REQUIRES_NEW and NOT_SUPPORTED work when the outer scope fails',
    async check(fixture) {
      const work$ = concat(
        fixture.write(1),
        fixture.scope(fixture.write(2), { propagation: 'REQUIRES_NEW' }),
        fixture.scope(fixture.write(3), { propagation: 'NOT_SUPPORTED' }),
        fixture.write(4),
        failure$,
      );
      assert.equal(await errorOf(fixture.scope(work$)), FAILURE);
      await fixture.assertCommitted([2, 3]);
    },
  },
  {
    name: 'does not wait for ever when REQUIRES_NEW finds the pool full, and not at all if it has a capacity',
    options: { poolSize: 1, acquireTimeout: 2_000 },
    async check(fixture) {
      const work$ = concat(
        fixture.write(1),
        fixture.scope(fixture.write(2), { propagation: 'REQUIRES_NEW' }),
      );
      const { outcome, error } = await outcomeOf(fixture, work$);
      if (fixture.adapter.capacity)
        assert.ok(error instanceof PoolDeadlockError, 'The transaction did not fail with PoolDeadlockError.');
      await fixture.assertCommitted(outcome === 'committed' ? [1, 2] : []);
    },
  },
  {
    name: 'undoes the middle one of three concurrent NESTED scopes, or refuses them',
    check: (fixture) =>
      checkNested(
        fixture,
        merge(
          nested(fixture, fixture.write(1)),
          nested(fixture, fixture.write(2), failure$),
          nested(fixture, fixture.write(3)),
        ),
        [1, 3],
      ),
  },
  {
    name: 'undoes a NESTED scope with those inside it, or refuses them',
    check: (fixture) =>
      checkNested(
        fixture,
        concat(
          fixture.write(1),
          nested(fixture, fixture.write(2), nested(fixture, fixture.write(3)), failure$),
          fixture.write(4),
        ),
        [1, 4],
      ),
  },
  {
    name: 'undoes a NESTED scope that succeeded when the outer one fails, or refuses it',
    check: (fixture) => checkNested(fixture, concat(nested(fixture, fixture.write(1)), failure$), []),
  },
  {
    name: 'runs a statement that another transaction triggers in the one that subscribed',
    async check(fixture) {
      const hot = new Subject<number>();
      const listening = completion(
        fixture.scope(
          hot.pipe(
            take(1),
            concatMap((id) => fixture.write(id)),
          ),
        ),
      );
      const feeding = fixture.manager.run(async (transaction) => {
        await completion(fixture.write(1));
        hot.next(2);
        transaction.setRollbackOnly();
      });
      await Promise.all([listening, feeding]);
      await fixture.assertCommitted([2]);
    },
  },
  {
    name: 'commits at each isolation level that it lists, and refuses the others',
    options: { poolSize: 1 },
    async check(fixture) {
      const expected: number[] = [];
      for (const [id, isolation] of ISOLATIONS.entries()) {
        const work$ = fixture.scope(fixture.write(id), { isolation });
        if (fixture.adapter.isolationLevels.includes(isolation))
          await completion(work$).then(() => expected.push(id));
        else await assertFails(work$, UnsupportedTransactionOptionError);
      }
      await fixture.assertCommitted(expected);
    },
  },
  {
    name: 'refuses a write in a read-only transaction, and not in the next one on that connection',
    options: { poolSize: 1 },
    async check(fixture) {
      await errorOf(fixture.scope(fixture.write(1), { readOnly: true }));
      await completion(concat(fixture.write(2), fixture.scope(fixture.write(3))));
      await fixture.assertCommitted([2, 3]);
    },
  },
];
