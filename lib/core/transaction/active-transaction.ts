import type { TransactionAdapter } from '../adapter/adapter';
import { routerOf } from '../connection/router';
import type { Context } from '../context/context';
import { IllegalTransactionStateError } from '../errors';
import { bindingFor, loansIn } from './bindings';
import type { StatementQueue } from './statement-queue';
import type { Scope } from './scope';
import { isInside, type AtomicUnit } from './atomic-unit';

/** Where in a transaction a new statement or scope goes. */
export interface ActiveTransaction {
  readonly scope: Scope;
  readonly unit: AtomicUnit;
  readonly queue: StatementQueue;
}

/** The transaction that `adapter`'s work joins in `context`, if there is one. Throws if it has ended. */
export function activeTransactionIn(
  context: Context,
  adapter: TransactionAdapter,
): ActiveTransaction | undefined {
  const bound = bindingFor(context, adapter)?.scope;
  const scope = bound?.unit && bound.requireAcceptingScope();
  const unit = scope?.unit;
  if (!scope || !unit) return undefined;
  const own = unit.transaction.session.adapter;
  if (adapter !== own && !own.covers?.(adapter) && !routerOf(adapter)) {
    throw new IllegalTransactionStateError(
      'A member of a RoutingAdapter was used directly, in a transaction that is on another member. Nothing ' +
        "was sent. Go through the RoutingAdapter, or use 'REQUIRES_NEW' or 'NOT_SUPPORTED'.",
      { transactionName: scope.name },
    );
  }

  if (!unit.transaction.hasInnerQueues) return { scope, unit, queue: unit.queue };
  const loan = loansIn(context).findLast((open) => open.unit?.transaction === unit.transaction);
  if (loan && !isInside(unit, loan.unit)) {
    throw new IllegalTransactionStateError(
      "A use() callback inside a savepoint (a 'NESTED' scope, or an ORM's transaction) issued work for an " +
        'outer scope. That work would wait for the callback itself, so issue it after the savepoint has ended.',
      { transactionName: scope.name },
    );
  }
  return { scope, unit, queue: (loan?.unit === unit ? loan.queue : undefined) ?? unit.queue };
}
