import type { ConsumeMessage, ConsumeMessageFields, MessageProperties } from 'amqplib';
import type { Observable } from 'rxjs';

/** One attempt at a message, as the handler of `listen()` gets it. */
export interface AmqpMessage {
  readonly content: Buffer;
  readonly fields: Readonly<ConsumeMessageFields>;
  readonly properties: Readonly<MessageProperties>;
  /** From 1. For a classic queue, only the failures that this adapter has seen are counted. */
  readonly attempt: number;
}

/** A message of `consume()`. If the transaction that was opened for it fails, the message comes again. */
export interface Delivery extends AmqpMessage {
  /** Takes the message off its queue: at the commit in a transaction, and otherwise at once. Emits once. */
  ack(): Observable<void>;
  /** Like `ack()`, but moves the message to the dead-letter queue. */
  reject(): Observable<void>;
}

/** The user gets copies, since the originals are what gets acknowledged, recognised and dead-lettered. */
export function messageOf({ content, fields, properties }: ConsumeMessage, attempt: number): AmqpMessage {
  return {
    content: Buffer.from(content),
    fields: { ...fields },
    properties: { ...properties, headers: properties.headers && { ...properties.headers } },
    attempt,
  };
}
