import {
  catchError,
  concat,
  defer,
  EMPTY,
  NEVER,
  type Observable,
  of,
  takeUntil,
  throwError,
  timer,
} from 'rxjs';
import {
  CommitOutcomeUnknownError,
  type ReactiveTransactionManager,
  transactional,
} from 'rxjs-transactional';
import type { Bank } from './banks';
import type { Plan } from './plan';

/** What the caller of a transfer learned. One who unsubscribed learns it from the `afterCompletion` hook. */
export const VERDICTS = [
  'acknowledged',
  'refused',
  'unknown',
  'left, committed',
  'left, rolled back',
  'left, unknown',
] as const;
export type Verdict = (typeof VERDICTS)[number];

const PLANNED = new Error('A planned failure.');
const EXPECTED =
  /^(TRANSACTION_TIMEOUT|23505|ER_DUP_ENTRY|40001|40P01|ER_LOCK_DEADLOCK|57P0[123]|ER_CONNECTION_KILLED|PROTOCOL_CONNECTION_LOST|ECONNRE(SET|FUSED)|EPIPE|Connection terminated.*|.*is in closed state)$/;
/** A little longer than a transfer takes under this load, so that each phase of it is struck. */
const LONGEST_PATIENCE = 20;

export async function transfer(
  bank: Bank,
  tm: ReactiveTransactionManager,
  plan: Plan,
): Promise<{ verdict: Verdict; attempts: number; surprise: string | undefined }> {
  const patience = 1 + plan.chance * LONGEST_PATIENCE;
  let attempts = 0;
  let outcome: Promise<string> = Promise.resolve('rolled-back');

  const transfer$ = tm.execute(
    (tx) => {
      attempts = tx.attempt;
      outcome = new Promise((resolve) => tx.afterCompletion(resolve));
      const { steps, areStatements } = stepsOf(bank, tm, plan);
      return plan.isBatch && areStatements ? bank.batch(steps) : concat(...steps, of('done'));
    },
    { isolation: plan.isolation, retry: 5, timeout: plan.mishap === 'times out' ? patience : 30_000 },
  );

  const leave$ = plan.mishap?.startsWith('is unsubscribed') ? timer(patience) : NEVER;
  let surprise: string | undefined;
  const heard = await new Promise<Verdict | undefined>((resolve) =>
    transfer$.pipe(takeUntil(leave$)).subscribe({
      next: () => resolve('acknowledged'),
      error: (error) => {
        surprise = surpriseOf(error);
        resolve(error instanceof CommitOutcomeUnknownError ? 'unknown' : 'refused');
      },
      complete: () => resolve(undefined),
    }),
  );
  if (!heard && leave$ === NEVER) surprise = 'a completion with no value';
  return { surprise, verdict: heard ?? (`left, ${(await outcome).replace('-', ' ')}` as Verdict), attempts };
}

/** Describes an error that no mishap, conflict or lost connection explains. */
export function surpriseOf(error: unknown): string | undefined {
  const { code, message, cause } = error as Error & { code?: string };
  if (cause !== undefined) return surpriseOf(cause);
  return error === PLANNED || EXPECTED.test(code ?? message) ? undefined : `${code ?? ''} ${message}`;
}

function stepsOf(bank: Bank, tm: ReactiveTransactionManager, plan: Plan) {
  const { id, from, to, amount, mishap, chance } = plan;
  const add = (account: number, sum: number) =>
    bank.query('update account set balance = balance + ? where id = ?', [sum, account]);
  const record = (key: number) =>
    bank.query('insert into transfer values (?, ?, ?, ?)', [key, from, to, amount]);
  const planned$ = throwError(() => PLANNED);

  // The accounts are locked in no fixed order, so there are deadlocks to retry.
  const steps: Observable<unknown>[] = [add(from, -amount), add(to, amount), record(id)];
  const strike = (step: Observable<unknown>) =>
    steps.splice(Math.floor(chance * (steps.length + 1)), 0, step);
  if (mishap === 'throws') strike(planned$);
  if (mishap === 'violates a constraint') steps.push(record(id));
  if (mishap === 'is unsubscribed in a slow statement') strike(bank.query(bank.sleep));
  if (mishap === 'kills a connection') strike(defer(() => bank.killOne(chance).catch(() => false)));
  if (mishap === 'fails in a savepoint') {
    strike(
      concat(add(from, 1_000_000), planned$).pipe(
        transactional(tm, { propagation: 'NESTED' }),
        catchError((error) => (error === PLANNED ? EMPTY : throwError(() => error))),
      ),
    );
  }
  const areStatements =
    mishap !== 'throws' && mishap !== 'kills a connection' && mishap !== 'fails in a savepoint';
  return { steps, areStatements };
}
