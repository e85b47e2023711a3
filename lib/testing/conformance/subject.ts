import type { Observable } from 'rxjs';
import type { AdapterOptions, TransactionAdapter } from '../../core/adapter/adapter';

/**
 * How the conformance suite works with one kind of adapter, on a store of whole numbers.
 * The cases that need an optional member are left out if it is absent.
 */
export interface ConformanceSubject<Adapter extends TransactionAdapter = TransactionAdapter> {
  /** Empties the store, and makes an adapter with these options on a pool of its own. */
  open(options: AdapterOptions & { readonly poolSize: number }): PromiseLike<Adapter> | Adapter;
  /** Closes that pool. This is the place to throw if a connection is still out. */
  close(adapter: Adapter): unknown;
  /** A statement that stores `id`. No case stores one twice. */
  write(adapter: Adapter, id: number): Observable<unknown>;
  /** The stored ids, as a connection that the adapter knows nothing of sees them. */
  committed(): PromiseLike<readonly number[]> | readonly number[];

  /** A statement that emits the ids that it can see. */
  read?(adapter: Adapter): Observable<readonly number[]>;
  /** A statement that the server refuses. */
  fail?(adapter: Adapter): Observable<unknown>;
  /** A statement that succeeds, and makes the server refuse its transaction's commit. */
  failAtCommit?(adapter: Adapter): Observable<unknown>;
  /** A statement that runs on the server for a minute or more, and a way to see whether it does. */
  readonly sleep?: {
    start(adapter: Adapter): Observable<unknown>;
    isRunning(): PromiseLike<boolean> | boolean;
  };
  /** Subscribed inside a transaction, has the server close its connection. It may complete or fail. */
  kill?(adapter: Adapter): Observable<unknown>;
  /** Adds the cases for a `TwoPhaseAdapter`. The server must be set up to prepare transactions. */
  readonly twoPhase?: boolean;
  /** With `twoPhase`: kills the server with no warning, and resolves when it is back at the same address. */
  crash?(): PromiseLike<unknown>;
}
