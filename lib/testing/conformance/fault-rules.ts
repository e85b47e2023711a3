/** Statements that fail, run on, or lose their connection. */
import assert from 'node:assert/strict';
import { catchError, concat, defer, EMPTY, merge, NEVER, type Observable, takeUntil } from 'rxjs';
import { UnsupportedTransactionOptionError } from '../../core/errors';
import { assertFails, type Fixture, completion, outcomeOf, errorOf, type Rule, until, upTo } from './fixture';

const ignoreErrors = catchError(() => EMPTY);

/** Unsubscribes from `scope(sleep)` once the statement runs on the server. */
function unsubscribeDuringSleep(
  fixture: Fixture,
  scope: (sleep$: Observable<unknown>) => Observable<unknown>,
): Observable<unknown> {
  const { sleep } = fixture.subject;
  const running$ = defer(() => until('the statement runs on the server', () => sleep.isRunning()));
  return scope(sleep.start(fixture.adapter)).pipe(takeUntil(running$));
}

function untilSleepStops({ subject }: Fixture): Promise<void> {
  return until('the statement has stopped on the server', async () => !(await subject.sleep.isRunning()));
}

export const FAULT_RULES: readonly Rule[] = [
  {
    name: 'keeps none of ten merged writes when a statement among them fails',
    needs: 'fail',
    options: { poolSize: 1 },
    async check(fixture) {
      const statements = upTo(10).map((id) =>
        id === 5 ? fixture.subject.fail(fixture.adapter) : fixture.write(id),
      );
      await errorOf(fixture.scope(merge(...statements)));
      await fixture.assertCommitted([]);
    },
  },
  {
    name: 'commits all or nothing after a swallowed error, and says which',
    needs: 'fail',
    options: { poolSize: 1 },
    async check(fixture) {
      const failing$ = fixture.subject.fail(fixture.adapter);
      const work$ = concat(
        fixture.write(1),
        failing$.pipe(ignoreErrors),
        fixture.write(2).pipe(ignoreErrors),
      );
      const { outcome } = await outcomeOf(fixture, work$);
      await fixture.assertCommitted(outcome === 'committed' ? [1, 2] : []);
    },
  },
  {
    name: 'reports a commit that the server refuses as a rollback',
    needs: 'failAtCommit',
    options: { poolSize: 1 },
    async check(fixture) {
      const { outcome } = await outcomeOf(
        fixture,
        concat(fixture.write(1), fixture.subject.failAtCommit(fixture.adapter)),
      );
      assert.equal(outcome, 'rolled-back');
      await fixture.assertCommitted([]);
    },
  },
  {
    name: 'survives a failing statement in a NESTED scope, or refuses that scope',
    needs: 'fail',
    async check(fixture) {
      const inner$ = fixture.scope(concat(fixture.write(2), fixture.subject.fail(fixture.adapter)), {
        propagation: 'NESTED',
      });
      if (fixture.adapter.supportsSavepoints) {
        await completion(
          fixture.scope(concat(fixture.write(1), inner$.pipe(ignoreErrors), fixture.write(3))),
        );
      } else {
        await assertFails(fixture.scope(inner$), UnsupportedTransactionOptionError);
      }
      await fixture.assertCommitted(fixture.adapter.supportsSavepoints ? [1, 3] : []);
    },
  },
  {
    name: 'goes on after a statement that fails outside a transaction',
    needs: 'fail',
    options: { poolSize: 1 },
    async check(fixture) {
      await errorOf(fixture.subject.fail(fixture.adapter));
      await completion(fixture.write(1));
      await fixture.assertCommitted([1]);
    },
  },
  {
    name: 'stops a running statement on the server with no free connection, and spares the next borrower',
    needs: 'sleep',
    options: { poolSize: 1 },
    async check(fixture) {
      await completion(
        unsubscribeDuringSleep(fixture, (sleep$) => fixture.scope(concat(fixture.write(1), sleep$))),
      );
      await completion(fixture.scope(fixture.write(2)));
      await untilSleepStops(fixture);
      await fixture.assertCommitted([2]);
    },
  },
  {
    name: "stops a NESTED scope's running statement and commits the rest, if it has savepoints",
    needs: 'sleep',
    async check(fixture) {
      const propagation = fixture.adapter.supportsSavepoints ? 'NESTED' : 'REQUIRES_NEW';
      const inner$ = unsubscribeDuringSleep(fixture, (sleep$) =>
        fixture.scope(concat(fixture.write(2), sleep$), { propagation }),
      );
      await completion(fixture.scope(concat(fixture.write(1), inner$, fixture.write(3))));
      await untilSleepStops(fixture);
      await fixture.assertCommitted([1, 3]);
    },
  },
  {
    name: 'fails at once when the server closes the connection, though nothing is being sent',
    needs: 'kill',
    options: { poolSize: 1 },
    async check(fixture) {
      const killing$ = fixture.subject.kill(fixture.adapter).pipe(ignoreErrors);
      assert.ok((await errorOf(fixture.scope(concat(fixture.write(1), killing$, NEVER)))) instanceof Error);
      await fixture.assertCommitted([]);
    },
  },
];
