import type { MonoTypeOperatorFunction } from 'rxjs';
import { type Context, currentContext, runIn } from '../context/context';
import { refuseObservable } from '../manager/reactive-transaction-manager';
import { aFunction } from '../options/checks';
import { bindScope } from '../transaction/bindings';
import type { Transaction } from '../transaction/transaction';
import { TransactionHandle } from '../transaction/transaction-handle';
import { switchContext } from './switch-context';

/** Runs everything upstream in `transaction`. It opens no scope, so it never commits or rolls back. */
export function within<T>(transaction: Transaction): MonoTypeOperatorFunction<T>;
/**
 * Runs an async function in `transaction`, and resolves with its result: for a callback from a queue, a stream
 * or a socket. It opens no scope, so it never commits or rolls back.
 */
export function within<T>(transaction: Transaction, work: () => PromiseLike<T> | T): Promise<T>;
export function within<T>(
  transaction: Transaction,
  work?: unknown,
): MonoTypeOperatorFunction<T> | Promise<T> {
  const scope = TransactionHandle.scopeOf(transaction, 'within()');
  const enter = (outer: Context): Context => bindScope(scope, outer);
  // When within() is the callback of an array's map(), its second argument is an index.
  if (work === undefined || typeof work === 'number') return switchContext(enter);
  const call = aFunction<() => PromiseLike<T> | T>(work, 'second argument of within()');
  // A query builder starts when it is awaited, which must be in the transaction too.
  return runIn(enter(currentContext()), async () => refuseObservable(await call()));
}
