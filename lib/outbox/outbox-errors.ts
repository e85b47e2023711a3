import { TransactionError } from '../errors';

/** A table of the outbox or the inbox is missing, out of reach, or unable to keep what it is given. */
export class OutboxConfigurationError extends TransactionError {
  override readonly name = 'OutboxConfigurationError';
  readonly code = 'OUTBOX_CONFIGURATION';
}

/** A message has used up its attempts. It holds up its key until it is replayed or discarded. */
export class MessageParkedError extends TransactionError {
  override readonly name = 'MessageParkedError';
  readonly code = 'MESSAGE_PARKED';
  readonly messageId: string;

  constructor(messageId: string, attempts: number, cause: unknown) {
    super(
      `The message ${messageId} was parked after attempt ${attempts}, and later ones of its key wait for it. ` +
        'Remove the cause, then call replay() or discard().',
      { cause },
    );
    this.messageId = messageId;
  }
}
