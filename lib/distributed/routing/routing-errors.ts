import {
  CannotCreateTransactionError,
  IllegalTransactionStateError,
  TransactionError,
} from '../../core/errors';

/** A `RoutingAdapter` has no target for the key. Nothing was sent. */
export class UnknownRoutingKeyError extends TransactionError {
  override readonly name = 'UnknownRoutingKeyError';
  readonly code = 'UNKNOWN_ROUTING_KEY';
}

const LONGEST_KEY_SHOWN = 100;

/**
 * A key may come from a request, so it is quoted and shortened. It can then neither forge a log line nor
 * flood the log.
 */
export function describeKey(key: string | undefined): string {
  if (key === undefined) return 'no key';
  return `the key ${JSON.stringify(key.slice(0, LONGEST_KEY_SHOWN))}${key.length > LONGEST_KEY_SHOWN ? '…' : ''}`;
}

/** The message lists no valid keys, since those are other tenants' names. */
export function unknownKey(key: string, transactionName: string | undefined): Error {
  return new UnknownRoutingKeyError(
    `The RoutingAdapter has no target for ${describeKey(key)}, so nothing was sent. Check the key, or add ` +
      'its target.',
    { transactionName },
  );
}

export function lookupTimedOut(key: string, timeout: number): Error {
  return new CannotCreateTransactionError(
    `The lookup gave no answer for ${describeKey(key)} within ${timeout} ms, so nothing was sent. Look at what it ` +
      'waits for, or raise lookupTimeout.',
  );
}

export function noPool(template: { readonly name: string } | undefined): Error {
  return new TypeError(
    template
      ? `This RoutingAdapter has no pool, because its members are ${template.name} adapters, which have none. Make an ` +
          "ORM instance on each PgAdapter's or MysqlAdapter's own pool, and choose among them with route()."
      : 'This RoutingAdapter has no pool, because it cannot know the driver before its first lookup. Give it a ' +
          'template, such as template: new PgAdapter(new pg.Pool()), to which no statement goes.',
  );
}

export function missingKey(transactionName: string | undefined): Error {
  return new IllegalTransactionStateError(
    'The RoutingAdapter was used with no key, and has no defaultKey. Put withKey() last in the pipe, after ' +
      'transactional(), or call runWithKey() around the work.',
    { transactionName },
  );
}

export function changedKey(
  own: string | undefined,
  asked: string | undefined,
  transactionName: string | undefined,
): Error {
  return new IllegalTransactionStateError(
    `Work with ${describeKey(asked)} was issued in a transaction that began with ${describeKey(own)}, and was ` +
      "not sent. Put withKey() after transactional(), or give the work a scope with 'REQUIRES_NEW'.",
    { transactionName },
  );
}

export function insideMembersTransaction(transactionName: string | undefined): Error {
  return new IllegalTransactionStateError(
    'The RoutingAdapter was used in a scope of one of its members, which the work cannot join. Open the outer scope ' +
      "with the RoutingAdapter's manager, or give the work a scope with 'REQUIRES_NEW'.",
    { transactionName },
  );
}
