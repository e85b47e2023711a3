/** Turns the broker's exceptions into errors, and reads what they mean. */
import { BrokerConnectionError, BrokerRefusedError } from './activemq-errors';
import type { Throwable } from './openwire/records';
import { WireFormatError } from './openwire/wire-format-error';

/** `action` is a phrase such as `'the login'`. The broker names the user, so `secrets` are struck from its text. */
export function refusal(
  action: string,
  exception: Throwable | undefined,
  secrets: readonly (string | undefined)[],
): BrokerRefusedError {
  const exceptionClass = /^[\w.$]{1,200}$/.exec(exception?.className ?? '')?.[0];
  const text = secrets.reduce<string>(strike, exception?.message ?? '');
  return new BrokerRefusedError(`ActiveMQ refused ${action} with ${exceptionClass ?? 'an exception'}.`, {
    exceptionClass,
    cause: new Error(text),
  });
}

function strike(text: string, secret: string | undefined): string {
  if (!secret) return text;
  const literal = secret.replace(/[^\w]/g, '\\$&');
  return text.replace(new RegExp(`(?<![A-Za-z0-9])${literal}(?![A-Za-z0-9])`, 'g'), '***');
}

/** An XAException loses its error code on the wire, so only its text tells XAER_NOTA. */
export function isUnknownTransaction(error: unknown): boolean {
  return /^Transaction '.*' has not been started/.test(textOf(error));
}

/**
 * Whether a commit was refused before the store saw it. A failure of the store also says "rolled back", though the
 * journal may have the commit.
 */
export function isRefusalBeforeStore(error: unknown): boolean {
  return isUnknownTransaction(error) || /^(COMMIT|PRE-PREPARE) FAILED/.test(textOf(error));
}

/** Whether a commit failed because the broker had refused a part of the transaction. It does not say which. */
export function isMarkedRollbackOnly(error: unknown): boolean {
  return textOf(error).startsWith('COMMIT FAILED: Transaction marked rollback only');
}

/** Whether a message that was sent outside a transaction is surely not stored. */
export function isRefusalOfSend(error: unknown): boolean {
  return (
    error instanceof BrokerRefusedError && !/^java\.(io|util\.concurrent)\./.test(error.exceptionClass ?? '')
  );
}

/** Whether no reconnection would mend `error`. */
export function isPermanent(error: unknown): boolean {
  if (error instanceof BrokerConnectionError) return error.isPermanent;
  if (!(error instanceof BrokerRefusedError)) return error instanceof WireFormatError;
  return /(Security|InvalidSelector|InvalidDestination)Exception$/.test(error.exceptionClass ?? '');
}

function textOf(error: unknown): string {
  return error instanceof BrokerRefusedError && error.cause instanceof Error ? error.cause.message : '';
}
