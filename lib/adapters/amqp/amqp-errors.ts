import { TransactionError } from '../../core/errors';

/** A message has no exchange or queue to go to, its headers do not fit a frame, or a queue would not take it. */
export class PublishRefusedError extends TransactionError {
  override readonly name = 'PublishRefusedError';
  readonly code = 'PUBLISH_REFUSED';
}

/** A consumer could not start or go on. What it had not settled stays in the queue. */
export class ConsumerLostError extends TransactionError {
  override readonly name = 'ConsumerLostError';
  readonly code = 'CONSUMER_LOST';
}

/** The delivery is settled already, or has gone back to the broker. Its transaction cannot commit. */
export class StaleDeliveryError extends TransactionError {
  override readonly name = 'StaleDeliveryError';
  readonly code = 'STALE_DELIVERY';
}
