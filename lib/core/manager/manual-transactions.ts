import type { Observable, Subscriber } from 'rxjs';
import { runIn } from '../context/context';
import { contextOf, handOver, observerFor } from '../context/subscribers';
import { type Failure, IllegalTransactionStateError } from '../errors';
import { withCallSite } from '../events/call-sites';
import { loansIn } from '../transaction/bindings';
import { ColdObservable } from '../transaction/cold-observable';
import type { Scope } from '../transaction/scope';
import type { Transaction } from '../transaction/transaction';
import { TransactionHandle } from '../transaction/transaction-handle';
import { isInside } from '../transaction/atomic-unit';
import type { ScopeResult } from '../transaction/scope-result';
import { beginEagerly } from './begin-eagerly';
import { openScope, type ScopeRequest } from './propagation';
import { reportUnknownOutcome } from './report-unheard';

interface Ownership {
  /** Lets the chain that received the transaction leave its context. */
  readonly endHandover: () => void;
  hasAskedToEnd: boolean;
}

/** The transactions of one manager that their callers end by hand. */
export class ManualTransactions {
  readonly #owned = new WeakMap<Scope, Ownership>();

  begin(request: ScopeRequest): Observable<Transaction> {
    const located = withCallSite(request);
    return new ColdObservable((subscriber) => {
      if (subscriber.closed) return;
      const outer = contextOf(subscriber);
      const observer = observerFor(subscriber);
      const scope = openScope(located, outer);

      const emit = (): void => {
        const { context } = scope;
        this.#owned.set(scope, { endHandover: handOver(subscriber, outer, context), hasAskedToEnd: false });
        runIn(context, () => subscriber.next(TransactionHandle.of(scope)));
        observer.complete();
      };
      if (request.options.begin === 'lazy' && !scope.ready) {
        emit();
        return;
      }
      subscriber.add(() => {
        if (!this.#owned.has(scope)) scope.cancel();
      });
      void scope.ended.then(({ failure }) => {
        if (!this.#owned.has(scope)) observer.error(failure?.error);
      });
      const start = (): void => (request.options.begin === 'lazy' ? emit() : beginEagerly(scope, emit));
      if (scope.ready) void scope.ready.then(() => scope.isOpen && start());
      else start();
    });
  }

  commit(transaction: Transaction): Observable<void> {
    const scope = TransactionHandle.scopeOf(transaction, 'commit()');
    return new ColdObservable((subscriber) => {
      const ownership = this.#ownershipOf(scope, 'commit()');
      if (ownership.hasAskedToEnd) throw illegal(scope, 'commit() was called after commit() or rollback().');
      if (
        scope.role !== 'joined' &&
        loansIn(contextOf(subscriber)).some(({ unit }) => unit && isInside(unit, scope.unit))
      ) {
        throw new IllegalTransactionStateError(
          'commit() was called inside a use() callback that the commit would wait for. Commit after it.',
          { transactionName: scope.name },
        );
      }
      subscriber.add(() => scope.cancel());
      ownership.hasAskedToEnd = true;
      scope.commit();
      void notifyWhenEnded(scope, ownership, subscriber, ({ failure }) => failure);
    });
  }

  /** Succeeds whenever the work is undone, so that it is safe in an error handler after a failed commit. */
  rollback(transaction: Transaction): Observable<void> {
    const scope = TransactionHandle.scopeOf(transaction, 'rollback()');
    return new ColdObservable((subscriber) => {
      const ownership = this.#ownershipOf(scope, 'rollback()');
      ownership.hasAskedToEnd = true;
      // The rollback carries an error, so that a commit() which it overtakes fails.
      scope.rollback({ error: new DOMException('The scope was ended by rollback().', 'AbortError') });
      void notifyWhenEnded(scope, ownership, subscriber, ({ outcome, failure }) => {
        if (outcome === 'committed')
          return { error: illegal(scope, 'rollback() was called after commit().') };
        return outcome === 'unknown' ? failure : undefined;
      });
    });
  }

  #ownershipOf(scope: Scope, caller: string): Ownership {
    const ownership = this.#owned.get(scope);
    if (ownership) return ownership;
    throw new IllegalTransactionStateError(
      `${caller} takes a transaction from this manager's getTransaction(). One from transactional(), ` +
        'execute() or run() ends with its source: throw, or call setRollbackOnly(), to roll it back.',
      { transactionName: scope.name },
    );
  }
}

async function notifyWhenEnded(
  scope: Scope,
  ownership: Ownership,
  subscriber: Subscriber<void>,
  failureOf: (result: ScopeResult) => Failure | undefined,
): Promise<void> {
  const observer = observerFor(subscriber);
  const result = await scope.ended;
  ownership.endHandover();
  const failure = failureOf(result);
  if (!failure) {
    observer.next();
    observer.complete();
  } else if (!subscriber.closed) {
    observer.error(failure.error);
  } else {
    reportUnknownOutcome(scope, result);
  }
}

function illegal(scope: Scope, what: string): Error {
  return new IllegalTransactionStateError(`${what} End each transaction once.`, {
    transactionName: scope.name,
  });
}
