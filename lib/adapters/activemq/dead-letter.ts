/**
 * A poison acknowledgement would leave dead letters to the broker's policy, which by default discards those that are not
 * persistent and those that it has seen before. So the adapter sends a copy, in the transaction that acknowledges.
 */
import { summarise } from '../../core/connection/supervisor';
import type { Destination } from './destination';
import { idOf } from './incoming-message';
import { decodeProperties, encodeProperties, type Primitive } from './openwire/properties';
import type { Decoded, MessageKind } from './openwire/records';
import type { OutgoingMessage } from './outgoing-message';

const LONGEST_CAUSE = 500;

/** A persistent copy that never expires, with the body as it came. The properties have the broker's own names. */
export function deadLetterOf(
  original: Decoded<MessageKind>,
  destination: Destination,
  cause: unknown,
  attempts: number,
): OutgoingMessage {
  const added: [string, Primitive][] = [
    ['dlqDeliveryFailureCause', { type: 'string', value: summarise(cause).slice(0, LONGEST_CAUSE) }],
    ['dlqDeliveryAttempts', { type: 'int', value: Math.min(attempts, 0x7fff_ffff) }],
    ['originalMessageId', { type: 'string', value: idOf(original.messageId) }],
  ];
  if (original.expiration > 0n)
    added.push(['originalExpiration', { type: 'long', value: original.expiration }]);
  if (!original.persistent) added.push(['originalDeliveryMode', { type: 'string', value: 'NON_PERSISTENT' }]);
  const record = {
    ...original,
    destination,
    originalDestination: original.destination,
    originalTransactionId: undefined,
    targetConsumerId: undefined,
    brokerPath: undefined,
    persistent: true,
    redeliveryCounter: 0,
    properties: withProperties(original.properties, added),
  };
  return { record, timeToLive: undefined };
}

function withProperties(encoded: Buffer | undefined, added: readonly [string, Primitive][]): Buffer {
  try {
    decodeProperties(encoded);
    return encodeProperties(added, encoded);
  } catch {
    // Nobody could read entries that follow malformed ones.
    return encodeProperties([
      ...added,
      ['originalProperties', { type: 'bytes', value: encoded ?? Buffer.alloc(0) }],
    ]);
  }
}
