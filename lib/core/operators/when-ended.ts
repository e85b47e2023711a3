import { type MonoTypeOperatorFunction, Observable } from 'rxjs';
import { fixedContextOf, subscribeToEmitters } from '../context/subscribers';
import { IllegalTransactionStateError } from '../errors';
import { bindingFor } from '../transaction/bindings';
import { EventOrigin } from '../transaction/held-events';
import type { Context } from '../context/context';
import type { Scope } from '../transaction/scope';

/**
 * Holds each value that is emitted in a transaction until that commits, and then passes it on outside it. It drops
 * the value if the transaction or its savepoint rolls back. With no transaction, it passes the value on at once.
 * Put it directly after the source of the events.
 */
export function whenCommitted<T>(): MonoTypeOperatorFunction<T>;
export function whenCommitted<T>(...unexpected: unknown[]): MonoTypeOperatorFunction<T> {
  return whenEnded('committed', 'whenCommitted()', unexpected);
}

/**
 * Like `whenCommitted()`, for the values whose transaction or savepoint rolls back. It drops those of an attempt
 * that is retried, and those that are emitted in no transaction.
 */
export function whenRolledBack<T>(): MonoTypeOperatorFunction<T>;
export function whenRolledBack<T>(...unexpected: unknown[]): MonoTypeOperatorFunction<T> {
  return whenEnded('rolled-back', 'whenRolledBack()', unexpected);
}

function whenEnded<T>(
  wanted: 'committed' | 'rolled-back',
  operator: string,
  unexpected: unknown[],
): MonoTypeOperatorFunction<T> {
  if (unexpected.length > 0) throw new TypeError(`${operator} takes no arguments. Write pipe(${operator}).`);
  return (source) =>
    new Observable((subscriber) => {
      let held = 0;
      /** The source's error or completion, which must not overtake a value. */
      let end: (() => void) | undefined;
      const endIfNoneHeld = (): void => {
        if (held === 0) end?.();
      };
      const hold = (value: T, emitter: Context): void => {
        const origin = end ? undefined : originOf(emitter);
        if (!origin) return;
        const own = origin.scopes.find((scope) => isPartOf(scope, fixedContextOf(subscriber)));
        if (own) {
          subscriber.error(insideOwnTransaction(operator, own));
          return;
        }
        held++;
        void origin.whenEnded((outcome) => {
          held--;
          if (outcome === wanted) subscriber.next(value);
          endIfNoneHeld();
          return undefined;
        });
      };
      const endWith = (notify: () => void): void => {
        end ??= notify;
        endIfNoneHeld();
      };
      subscribeToEmitters(source, subscriber, {
        next: hold,
        error: (error) => endWith(() => subscriber.error(error)),
        complete: () => endWith(() => subscriber.complete()),
      });
    });
}

/** Gives nothing in a `@Transactional` method whose scope is refused. That error is for the method's caller. */
function originOf(emitter: Context): EventOrigin | undefined {
  try {
    return new EventOrigin(emitter);
  } catch {
    return undefined;
  }
}

/** Whether a chain that runs in `context` is work of the transaction of `scope`. */
function isPartOf({ owner }: Scope, context: Context | undefined): boolean {
  return context !== undefined && bindingFor(context, owner.adapter)?.scope?.owner === owner;
}

function insideOwnTransaction(operator: string, { name }: Scope): Error {
  return new IllegalTransactionStateError(
    `${operator} is in a chain that runs in the very transaction that it would wait for. Subscribe to the events ` +
      'outside that transaction, or use afterCommit() or afterRollback() on the Transaction.',
    { transactionName: name },
  );
}
