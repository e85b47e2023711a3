import type { Attributes } from '@opentelemetry/api';
import type { TransactionEndMessage, TransactionInfo } from '../../core/events/messages';

/** OpenTelemetry has no conventions for transactions, and asks others to keep out of its `db` namespace. */
export const PREFIX = 'rxjs_transactional';

export const NAME = `${PREFIX}.transaction.name`;
export const OUTCOME = `${PREFIX}.transaction.outcome`;
export const WAIT_TIME = `${PREFIX}.connection.wait_time`;
export const SYSTEM = 'db.system.name';
export const ERROR_TYPE = 'error.type';

export function systemOf({ adapter }: TransactionInfo): string {
  return adapter.toLowerCase();
}

/** A rollback that was asked for, by unsubscribing, a signal or `rollback()`, is no error. */
export function errorOf({ outcome, error }: TransactionEndMessage): TransactionEndMessage['error'] {
  return outcome === 'rolled-back' && error?.type === 'AbortError' ? undefined : error;
}

export function startAttributes(transaction: TransactionInfo): Attributes {
  const { name, propagation, isolation, readOnly, attempt } = transaction;
  return {
    [SYSTEM]: systemOf(transaction),
    ...(name !== undefined && { [NAME]: name }),
    [`${PREFIX}.transaction.propagation`]: propagation,
    ...(isolation && { [`${PREFIX}.transaction.isolation`]: isolation }),
    [`${PREFIX}.transaction.read_only`]: readOnly,
    [`${PREFIX}.transaction.attempt`]: attempt,
  };
}

export function endAttributes(message: TransactionEndMessage): Attributes {
  const { outcome, connectionWait } = message;
  const error = errorOf(message);
  return {
    [OUTCOME]: outcome,
    ...(connectionWait !== undefined && { [WAIT_TIME]: connectionWait / 1000 }),
    ...(error && { [ERROR_TYPE]: error.type }),
    ...(error?.code !== undefined && { [`${PREFIX}.error.code`]: error.code }),
  };
}
