/** Statements that fail, run on, or lose their connection. */
import assert from 'node:assert/strict';
import { catchError, concat, defer, EMPTY, merge, NEVER, type Observable, takeUntil } from 'rxjs';
import { UnsupportedTransactionOptionError } from '../../core/errors';
import { assertFails, type Bench, completion, endingOf, errorOf, type Rule, until, upTo } from './fixture';

const ignoreErrors = catchError(() => EMPTY);

/** Unsubscribes from `scope(sleep)` once the statement runs on the server. */
function leaveAsleep(
  bench: Bench,
  scope: (sleep$: Observable<unknown>) => Observable<unknown>,
): Observable<unknown> {
  const { sleep } = bench.subject;
  const running$ = defer(() => until('the statement runs on the server', () => sleep.isRunning()));
  return scope(sleep.start(bench.adapter)).pipe(takeUntil(running$));
}

function untilAwake({ subject }: Bench): Promise<void> {
  return until('the statement has stopped on the server', async () => !(await subject.sleep.isRunning()));
}

export const FAULT_RULES: readonly Rule[] = [
  {
    name: 'keeps none of ten merged writes when a statement among them fails',
    needs: 'fail',
    options: { poolSize: 1 },
    async check(bench) {
      const statements = upTo(10).map((id) =>
        id === 5 ? bench.subject.fail(bench.adapter) : bench.write(id),
      );
      await errorOf(bench.scope(merge(...statements)));
      await bench.assertCommitted([]);
    },
  },
  {
    name: 'commits all or nothing after a swallowed error, and says which',
    needs: 'fail',
    options: { poolSize: 1 },
    async check(bench) {
      const failing$ = bench.subject.fail(bench.adapter);
      const work$ = concat(bench.write(1), failing$.pipe(ignoreErrors), bench.write(2).pipe(ignoreErrors));
      const { outcome } = await endingOf(bench, work$);
      await bench.assertCommitted(outcome === 'committed' ? [1, 2] : []);
    },
  },
  {
    name: 'reports a commit that the server refuses as a rollback',
    needs: 'failAtCommit',
    options: { poolSize: 1 },
    async check(bench) {
      const { outcome } = await endingOf(
        bench,
        concat(bench.write(1), bench.subject.failAtCommit(bench.adapter)),
      );
      assert.equal(outcome, 'rolled-back');
      await bench.assertCommitted([]);
    },
  },
  {
    name: 'survives a failing statement in a NESTED scope, or refuses that scope',
    needs: 'fail',
    async check(bench) {
      const inner$ = bench.scope(concat(bench.write(2), bench.subject.fail(bench.adapter)), {
        propagation: 'NESTED',
      });
      if (bench.adapter.supportsSavepoints) {
        await completion(bench.scope(concat(bench.write(1), inner$.pipe(ignoreErrors), bench.write(3))));
      } else {
        await assertFails(bench.scope(inner$), UnsupportedTransactionOptionError);
      }
      await bench.assertCommitted(bench.adapter.supportsSavepoints ? [1, 3] : []);
    },
  },
  {
    name: 'goes on after a statement that fails outside a transaction',
    needs: 'fail',
    options: { poolSize: 1 },
    async check(bench) {
      await errorOf(bench.subject.fail(bench.adapter));
      await completion(bench.write(1));
      await bench.assertCommitted([1]);
    },
  },
  {
    name: 'stops a running statement on the server with no free connection, and spares the next borrower',
    needs: 'sleep',
    options: { poolSize: 1 },
    async check(bench) {
      await completion(leaveAsleep(bench, (sleep$) => bench.scope(concat(bench.write(1), sleep$))));
      await completion(bench.scope(bench.write(2)));
      await untilAwake(bench);
      await bench.assertCommitted([2]);
    },
  },
  {
    name: "stops a NESTED scope's running statement and commits the rest, if it has savepoints",
    needs: 'sleep',
    async check(bench) {
      const propagation = bench.adapter.supportsSavepoints ? 'NESTED' : 'REQUIRES_NEW';
      const inner$ = leaveAsleep(bench, (sleep$) =>
        bench.scope(concat(bench.write(2), sleep$), { propagation }),
      );
      await completion(bench.scope(concat(bench.write(1), inner$, bench.write(3))));
      await untilAwake(bench);
      await bench.assertCommitted([1, 3]);
    },
  },
  {
    name: 'fails at once when the server closes the connection, though nothing is being sent',
    needs: 'kill',
    options: { poolSize: 1 },
    async check(bench) {
      const killing$ = bench.subject.kill(bench.adapter).pipe(ignoreErrors);
      assert.ok((await errorOf(bench.scope(concat(bench.write(1), killing$, NEVER)))) instanceof Error);
      await bench.assertCommitted([]);
    },
  },
];
