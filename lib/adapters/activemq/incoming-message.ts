import { nameOf } from './destination';
import { decodeBody } from './openwire/body';
import { decodeProperties, type PropertyValue } from './openwire/properties';
import { type AnyRecord, type Decoded, type MessageKind, recordOf } from './openwire/records';

/** A message that `listen()` received. */
export interface ActiveMqMessage {
  /** `JMSMessageID`. It is the same on every delivery. */
  readonly id: string;
  /** A string for a text message, and bytes for a bytes message. */
  readonly body: string | Buffer;
  readonly properties: Readonly<Record<string, PropertyValue>>;
  /** Where it was sent to, written as for `send()`. */
  readonly destination: string;
  readonly correlationId: string | undefined;
  /** A destination for `send()`. */
  readonly replyTo: string | undefined;
  readonly priority: number;
  readonly persistent: boolean;
  /** When it was sent, in milliseconds since 1970. */
  readonly timestamp: number;
  /** When it expires, in milliseconds since 1970, or 0 for never. */
  readonly expiration: number;
  /** `JMSType`. */
  readonly type: string | undefined;
  /** `JMSXGroupID`. */
  readonly groupId: string | undefined;
  /** 1, plus the redeliveries that the broker has counted, plus this listener's failed attempts. */
  readonly attempt: number;
}

/** Throws `WireFormatError` if the body or the properties cannot be read. */
export function incomingMessage(
  record: Decoded<MessageKind>,
  attempt: number,
  maxSize: number,
): ActiveMqMessage {
  return {
    id: idOf(record.messageId),
    body: decodeBody(record, maxSize),
    properties: decodeProperties(record.properties),
    destination: nameOf(record.destination) ?? '',
    correlationId: record.correlationId,
    replyTo: nameOf(record.replyTo),
    priority: record.priority,
    persistent: record.persistent,
    timestamp: Number(record.timestamp),
    expiration: Number(record.expiration),
    type: record.type,
    groupId: record.groupId,
    attempt,
  };
}

/** A message's id, as the Java client prints it. */
export function idOf(field: AnyRecord | undefined): string {
  const id = recordOf(field, ['MessageId']);
  if (id?.text !== undefined) return id.text.startsWith('ID:') ? id.text : `ID:${id.text}`;
  const producer = recordOf(id?.producerId, ['ProducerId']);
  return [producer?.connectionId, producer?.sessionId, producer?.value, id?.producerSequenceId].join(':');
}
