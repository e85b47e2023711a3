import { Context, runIn } from '../context/context';
import { describeTransaction, TransactionError } from '../errors';
import { ConditionVariable } from '../timing/condition-variable';
import { OpenList } from './open-list';

/** Where an error that has no subscriber to go to came from. */
export interface ErrorOrigin {
  /** A phrase for people to read, such as `'an afterCommit hook'` or `'ROLLBACK'`. */
  readonly during: string;
  readonly transactionName: string | undefined;
}

/** Receives the errors that cannot change a transaction's outcome. It runs outside any transaction. */
export type ErrorHandler = (error: unknown, origin: ErrorOrigin) => unknown;

/** Tracks the work that `drain()` waits for, and reports the errors that have no subscriber to go to. */
export class Supervisor {
  /** The scope that began each open transaction. */
  readonly transactions: OpenList = new OpenList();
  readonly #onError: ErrorHandler;
  readonly #drained = new ConditionVariable();
  #held = 0;

  constructor(onError: ErrorHandler = warn) {
    this.#onError = onError;
  }

  /** Keeps `drain()` waiting until the matching `release()`. */
  hold(): void {
    this.#held++;
  }

  release(): void {
    if (--this.#held === 0) this.#drained.notify();
  }

  async drain(): Promise<void> {
    while (this.#held > 0) await this.#drained.wait();
  }

  report(error: unknown, during: string, transactionName: string | undefined): void {
    void runIn(Context.EMPTY, async () => {
      try {
        await this.#onError(error, { during, transactionName });
      } catch (thrown) {
        warn(error, { during, transactionName });
        warn(thrown, { during: 'onError', transactionName });
      }
    });
  }
}

/** The supervisor of work that runs outside the scopes of every manager. */
export const UNMANAGED: Supervisor = new Supervisor();

function warn(error: unknown, { during, transactionName }: ErrorOrigin): void {
  // Relays and recovery have no transaction to name.
  const who = transactionName === undefined ? 'There was' : `${describeTransaction(transactionName)} had`;
  const message = `${who} an error in ${during}: ${summarise(error)}`;
  process.emitWarning(Object.assign(new Error(message, { cause: error }), { name: 'TransactionWarning' }));
}

/**
 * Describes an error for a warning. An error that has a code is taken for a driver's, and its message is left
 * out, because that can hold parameter values.
 */
export function summarise(error: unknown): string {
  if (!(error instanceof Error)) return `a thrown ${typeof error}`;
  const { code } = error as { code?: unknown };
  if (code === undefined || error instanceof TransactionError)
    return `${error.name}: ${JSON.stringify(error.message)}`;
  const isPlain = typeof code === 'string' || typeof code === 'number';
  return `${error.name} with ${isPlain ? `code ${JSON.stringify(code)}` : 'a code'}`;
}
