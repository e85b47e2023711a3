import type { ConsumeMessageFields, MessageProperties } from 'amqplib';
import type { Observable } from 'rxjs';

/** One attempt at a message. If the transaction that was opened for it fails, the message comes again. */
export interface Delivery {
  readonly content: Buffer;
  readonly fields: Readonly<ConsumeMessageFields>;
  readonly properties: Readonly<MessageProperties>;
  /** From 1. For a classic queue, only the failures that this adapter has seen are counted. */
  readonly attempt: number;
  /** Takes the message off its queue: at the commit in a transaction, and otherwise at once. Emits once. */
  ack(): Observable<void>;
  /** Like `ack()`, but moves the message to the dead-letter queue. */
  reject(): Observable<void>;
}
