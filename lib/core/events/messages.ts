import type { Isolation, Propagation } from '../options/options';

/** One attempt at a transaction. Both of its messages hold the same object, so it can be the key of a map. */
export interface TransactionInfo {
  /** Counts the observed transactions of this process, from 1. */
  readonly id: number;
  /** The `name` option of the scope that began it. */
  readonly name: string | undefined;
  /** The adapter's name, such as `'PostgreSQL'`. */
  readonly adapter: string;
  readonly propagation: Propagation;
  /** `undefined` is the server's default. */
  readonly isolation: Isolation | undefined;
  readonly readOnly: boolean;
  /** 1, then 2 on the first retry, and so on. */
  readonly attempt: number;
}

/** Published on `rxjs-transactional:transaction:start`, before the transaction's work is subscribed. */
export interface TransactionStartMessage {
  readonly transaction: TransactionInfo;
}

/** Published on `rxjs-transactional:transaction:end`, once the connection is back and before the after-hooks. */
export interface TransactionEndMessage {
  readonly transaction: TransactionInfo;
  readonly outcome: 'committed' | 'rolled-back' | 'unknown';
  /** Milliseconds since the start. */
  readonly duration: number;
  /**
   * Milliseconds of `duration` spent waiting for a connection. `undefined` if the transaction asked for none.
   */
  readonly connectionWait: number | undefined;
  /**
   * The kind of error that ended the transaction. The error itself is left out, since it can hold SQL and
   * parameter values.
   */
  readonly error: { readonly type: string; readonly code: string | undefined } | undefined;
}
