/** Prisma's `timeout` and `maxWait`, as limits of a scope. */
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { CannotCreateTransactionError, TransactionTimeoutError } from '../../core/errors';
import { aTimeout } from '../../core/options/checks';
import { runStatement } from '../../core/statement/statement';
import type { Scope } from '../../core/transaction/scope';
import { NO_LIMITS } from './engine';
import type { PrismaTransactionOptions } from './internals';

/** What a client has when its `transactionOptions` say nothing. The library's own settings go before these. */
const PRISMA_DEFAULTS = { timeout: 5000, maxWait: 2000 };

interface Defaults {
  readonly client: PrismaTransactionOptions;
  /** The manager's default timeout. */
  readonly manager: number | undefined;
}

interface Limits {
  /** For the whole scope. */
  readonly timeout: number | undefined;
  /** For its wait for a connection, if that has a limit of its own. */
  readonly maxWait?: number;
  /** With `maxWait`: for the rest. */
  readonly afterWait?: number;
}

/** A savepoint has no `defaults`: it waits for no connection, and the transaction around it has a limit already. */
export function limitsOf(
  given: PrismaTransactionOptions | undefined,
  defaults: Defaults | undefined,
): Limits {
  if (!defaults) return { timeout: given?.timeout };
  const chosen = (key: keyof typeof PRISMA_DEFAULTS): number | undefined =>
    given?.[key] ?? (defaults.client[key] === PRISMA_DEFAULTS[key] ? undefined : defaults.client[key]);
  const timeout = chosen('timeout') ?? defaults.manager ?? PRISMA_DEFAULTS.timeout;
  const maxWait = chosen('maxWait');
  if (maxWait === undefined) return { timeout };
  aTimeout(maxWait, '"maxWait" of $transaction()');
  if (timeout === Infinity) return { timeout, maxWait };
  aTimeout(timeout, '"timeout" of $transaction()');
  return { timeout: Math.min(timeout + maxWait, NO_LIMITS.timeout), maxWait, afterWait: timeout };
}

/** Takes the scope's connection within `maxWait`, and gives it `timeout` from then on. Nothing more is sent for it. */
export async function startClock(
  adapter: TransactionAdapter,
  scope: Scope,
  maxWait: number,
  timeout: number | undefined,
): Promise<void> {
  const details = { transactionName: scope.name };
  let timer = setTimeout(() => {
    const message = `No connection came free within the maxWait of ${maxWait} ms. Raise it, or the size of the pool.`;
    scope.abort(new CannotCreateTransactionError(message, details));
  }, maxWait);
  scope.teardown.add(() => clearTimeout(timer));
  await runStatement(adapter, () => true, scope.context);
  clearTimeout(timer);
  if (timeout === undefined || !scope.isOpen) return;
  timer = setTimeout(() => {
    const message = `The timeout of ${timeout} ms passed before the work of $transaction() was done. Look for a slow statement or a lock, or raise the timeout.`;
    scope.abort(new TransactionTimeoutError(message, details));
  }, timeout);
}
