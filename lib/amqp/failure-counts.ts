import { createHash } from 'node:crypto';
import type { Message } from 'amqplib';

const MAX_REMEMBERED = 10_000;

/** A quorum queue's count of the times that a message has come back. */
export const DELIVERY_COUNT = 'x-delivery-count';

/** How often messages have failed in this process. A classic queue gives them neither a counter nor an identity. */
export class FailureCounts {
  /** The one that failed last is the last. */
  readonly #counts = new Map<string, number>();

  get(queue: string, message: Message): number {
    return message.fields.redelivered ? (this.#counts.get(fingerprint(queue, message)) ?? 0) : 0;
  }

  set(queue: string, message: Message, failures: number): void {
    const key = fingerprint(queue, message);
    this.#counts.delete(key);
    if (failures > 0) this.#counts.set(key, failures);
    const [oldest] = this.#counts.keys();
    if (oldest && this.#counts.size > MAX_REMEMBERED) this.#counts.delete(oldest);
  }
}

/** The broker's count, which every process sees, or 0 if it keeps none. */
export function returnsOf({ fields, properties }: Message): number {
  const count: unknown = properties.headers?.[DELIVERY_COUNT];
  // On a first delivery it can only be a header that the publisher passed on.
  return fields.redelivered && typeof count === 'number' && Number.isInteger(count) ? count : 0;
}

function fingerprint(queue: string, { fields, properties, content }: Message): string {
  const headers = { ...properties.headers, [DELIVERY_COUNT]: undefined };
  const envelope = JSON.stringify([queue, fields.exchange, fields.routingKey, { ...properties, headers }]);
  return createHash('sha256').update(envelope).update(content).digest('base64');
}
