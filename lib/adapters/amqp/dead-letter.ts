import type { Message } from 'amqplib';
import { summarise } from '../../core/connection/supervisor';
import type { Failure } from '../../core/errors';
import type { QueueSettings } from './amqp-options';
import { WITHOUT_COUNTS } from './failure-counts';
import { type OutgoingMessage, outgoingMessage } from './outgoing-message';

export type DeadLetterReason = 'failed' | 'rejected' | 'partial-commit';

/** Why a message is dead-lettered. */
export interface DeadLetterHistory {
  readonly reason: DeadLetterReason;
  readonly attempts: number;
  /** The last attempt's error, if it is known. */
  readonly failure?: Failure;
}

/** Characters. With them the history still fits the smallest frame. */
const LONGEST_CAUSE = 500;

/** The copy of a delivery for its dead-letter queue. */
export function deadLetter(
  { queue, deadLetterQueue }: QueueSettings,
  { fields, properties, content }: Message,
  { reason, attempts, failure }: DeadLetterHistory,
  frameMax: number,
): OutgoingMessage {
  const history = {
    'x-rxtx-reason': reason,
    'x-rxtx-attempts': attempts,
    'x-rxtx-cause': failure && summarise(failure.error).slice(0, LONGEST_CAUSE),
    'x-rxtx-queue': queue,
    'x-rxtx-exchange': fields.exchange,
    'x-rxtx-routing-key': fields.routingKey,
  };
  // With `expiration` the copy would expire, with `userId` it would be refused as another user's, and with CC or BCC it
  // would be routed to other queues too.
  const kept = { ...properties, expiration: undefined, userId: undefined, deliveryMode: 2 };
  const headers = { ...properties.headers, CC: undefined, BCC: undefined, ...WITHOUT_COUNTS };
  try {
    const whole = outgoingMessage('', deadLetterQueue, content, {
      ...kept,
      headers: { ...headers, ...history },
    });
    if (whole.frameSize <= frameMax) return whole;
  } catch {
    // amqplib cannot encode its properties.
  }
  // Another client can send what this connection cannot. Such a message must not block its queue for ever.
  return outgoingMessage('', deadLetterQueue, content, {
    headers: { ...history, 'x-rxtx-properties-dropped': true },
  });
}
