import { noop, Subscription } from 'rxjs';
import { membersOf } from '../adapter/members';
import { subscribeIn } from '../context/subscribers';
import { IllegalTransactionStateError } from '../errors';
import { type Isolation, ISOLATIONS } from '../options/options';
import { statement } from '../statement/statement';
import type { PhysicalTransaction } from '../transaction/physical-transaction';
import type { Scope } from '../transaction/scope';

/** Throws unless a scope that asks for `wanted` may join a transaction that has `actual`. */
export function requireIsolation(
  actual: Isolation | undefined,
  wanted: Isolation,
  transactionName: string | undefined,
): void {
  if (meets(actual, wanted)) return;
  throw new IllegalTransactionStateError(
    `A scope asked for isolation '${wanted}', but would join a transaction that has ` +
      `${actual ? `'${actual}'` : 'no known level'}. Set the level on the outer scope, or use 'REQUIRES_NEW'.`,
    { transactionName },
  );
}

/**
 * A scope was let in by the database's documented level, and the server may be set to a weaker one. This asks it, ahead
 * of the scope's statements, and aborts the scope if so.
 */
export function confirmIsolation(scope: Scope, transaction: PhysicalTransaction, wanted: Isolation): void {
  if (transaction.definition.isolation || meets(transaction.confirmedIsolation, wanted)) return;
  const { adapter } = transaction.session;
  const members = (membersOf.get(adapter) ?? [adapter]).filter(
    (member) => member.readIsolation !== undefined,
  );
  let unconfirmed = members.length;
  for (const member of members) {
    const check = statement(member, async (connection) => {
      requireIsolation(await member.readIsolation?.(connection), wanted, scope.name);
      if (--unconfirmed === 0) transaction.confirmedIsolation = wanted;
    });
    // The scope may have issued statements and ended without waiting for them.
    const error = (reason: unknown): void => scope.effectiveScope.abort(reason);
    subscribeIn(scope.context, check, new Subscription(), { next: noop, complete: noop, error });
  }
}

function meets(actual: Isolation | undefined, wanted: Isolation): boolean {
  return actual !== undefined && ISOLATIONS.indexOf(actual) >= ISOLATIONS.indexOf(wanted);
}
