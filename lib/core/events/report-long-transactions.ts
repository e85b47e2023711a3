import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { describeTransaction } from '../errors';
import { aFunction, aTimeout, checkOptions, type Checks } from '../options/checks';
import { callSites, captureStack, usersFrames, wantCallSites } from './call-sites';
import { END, START } from './channels';
import type { TransactionEndMessage, TransactionInfo, TransactionStartMessage } from './messages';

/** Each operator between a `subscribe()` and `transactional()` puts about four frames on the stack. */
const SUBSCRIPTION_DEPTH = 200;

/** A transaction that is still open. */
export interface LongTransactionReport {
  readonly transaction: TransactionInfo;
  /** Milliseconds since it began. */
  readonly openFor: number;
  /** Where it began, a frame on each line, without those of this library, RxJS and Node.js. */
  readonly stack: string;
}

/** The options of `reportLongTransactions()`. */
export interface LongTransactionOptions {
  /** Milliseconds for which a transaction may be open unreported. */
  readonly threshold: number;
  /** Runs outside any transaction. Default: a process warning. */
  readonly onReport?: ((report: LongTransactionReport) => unknown) | undefined;
}

const CHECKS: Checks<LongTransactionOptions> = { threshold: aTimeout, onReport: aFunction };

/**
 * Reports each transaction that begins from now on and stays open past the threshold. Each is reported once,
 * with the stack at which it began. Reporting ends no transaction and keeps no process alive. Returns a
 * function that switches it off.
 */
export function reportLongTransactions(options: LongTransactionOptions): () => void {
  const label = 'options of reportLongTransactions()';
  const { threshold: given, onReport = warn } = checkOptions(options, CHECKS, label);
  const threshold = aTimeout(given, `"threshold" in ${label}`);
  const timers = new Map<TransactionInfo, NodeJS.Timeout>();

  const report = async (transaction: TransactionInfo, since: number, subscribed: Error): Promise<void> => {
    timers.delete(transaction);
    try {
      const stack = usersFrames([callSites.get(transaction), subscribed.stack]).join('\n');
      await onReport({ transaction, openFor: performance.now() - since, stack });
    } catch (cause) {
      const message = `onReport failed for ${describeTransaction(transaction.name)}.`;
      process.emitWarning(Object.assign(new Error(message, { cause }), { name: 'TransactionWarning' }));
    }
  };
  const onStart = (message: unknown): void => {
    const { transaction } = message as TransactionStartMessage;
    const since = performance.now();
    const subscribed = captureStack(SUBSCRIPTION_DEPTH);
    timers.set(transaction, setTimeout(() => void report(transaction, since, subscribed), threshold).unref());
  };
  const onEnd = (message: unknown): void => {
    const { transaction } = message as TransactionEndMessage;
    clearTimeout(timers.get(transaction));
    timers.delete(transaction);
  };

  const stopWanting = wantCallSites();
  subscribe(START, onStart);
  subscribe(END, onEnd);
  return () => {
    if (!unsubscribe(START, onStart)) return;
    unsubscribe(END, onEnd);
    stopWanting();
    for (const timer of timers.values()) clearTimeout(timer);
    timers.clear();
  };
}

function warn({ transaction, openFor, stack }: LongTransactionReport): void {
  process.emitWarning(
    `${describeTransaction(transaction.name)} has been open for ${Math.round(openFor)} ms. Look for a source ` +
      'that never completes, a lock or a missing commit, or give it a timeout.' +
      (stack && ` It began\n${stack}`),
    { type: 'TransactionWarning', code: 'LONG_TRANSACTION' },
  );
}
