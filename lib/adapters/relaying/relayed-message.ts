/** What the handlers for an outbox's relay share, on every broker. */

/** What a relay hands over. */
export interface RelayedMessage {
  readonly id: string;
  readonly topic: string;
  readonly key: string | undefined;
  readonly payload: unknown;
  readonly headers: Readonly<Record<string, string>>;
}

/** Throws a `TypeError` if JSON cannot carry the payload. */
export function jsonOf(payload: unknown): string {
  const json = JSON.stringify(payload) as string | undefined;
  if (json === undefined) throw new TypeError('Invalid payload of a message: expected what JSON can carry.');
  return json;
}

/** Marks an error that the same message would meet on every attempt, so that a relay parks it at once. */
export function undeliverable(error: Error): Error {
  return Object.assign(error, { undeliverable: true });
}
