import { createHash } from 'node:crypto';
import type { Message } from 'amqplib';

const MAX_REMEMBERED = 10_000;

/** A quorum queue's count of the times that a message has come back. */
const DELIVERY_COUNT = 'x-delivery-count';

/** Takes out the headers that a quorum queue changes with each delivery. The second came with RabbitMQ 4.3. */
export const WITHOUT_COUNTS: object = { [DELIVERY_COUNT]: undefined, 'x-acquired-count': undefined };

/**
 * How often each message that went back to the broker has failed in this process. A classic queue gives a message
 * neither a counter nor an identity. Messages that look alike are interchangeable, so each takes any one of their
 * counts.
 */
export class FailureCounts {
  /** By fingerprint, with the most recent failure last. */
  readonly #counts = new Map<string, number[]>();
  #size = 0;

  /** Removes and returns the count of a message that has come again. */
  take(queue: string, message: Message): number {
    return message.fields.redelivered ? this.#shift(fingerprint(queue, message)) : 0;
  }

  put(queue: string, message: Message, failures: number): void {
    const key = fingerprint(queue, message);
    const alike = this.#counts.get(key) ?? [];
    alike.push(failures);
    this.#counts.delete(key);
    this.#counts.set(key, alike);
    const [oldest = key] = this.#counts.keys();
    if (++this.#size > MAX_REMEMBERED) this.#shift(oldest);
  }

  #shift(key: string): number {
    const alike = this.#counts.get(key);
    const failures = alike?.shift();
    if (failures === undefined) return 0;
    if (alike?.length === 0) this.#counts.delete(key);
    this.#size--;
    return failures;
  }
}

/** How often the broker has had the message back, which every process sees. It is 0 if the broker keeps no count. */
export function returnsOf({ fields, properties }: Message): number {
  const count: unknown = properties.headers?.[DELIVERY_COUNT];
  // On a first delivery it can only be a header that the publisher passed on.
  return fields.redelivered && typeof count === 'number' && Number.isInteger(count) ? count : 0;
}

function fingerprint(queue: string, { fields, properties, content }: Message): string {
  const headers = { ...properties.headers, ...WITHOUT_COUNTS };
  const envelope = JSON.stringify([queue, fields.exchange, fields.routingKey, { ...properties, headers }]);
  return createHash('sha256').update(envelope).update(content).digest('base64');
}
