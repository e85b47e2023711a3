/**
 * The records of OpenWire version 12 that a client sends or may be sent, with their fields in the order of the wire.
 * The codec reads this table, and the types below are derived from it.
 */

/** A Java exception, as its class and its message. It is never instantiated. */
export interface Throwable {
  readonly className: string | undefined;
  readonly message: string | undefined;
}

/** What each type of field holds. `undefined` stands for Java's null. */
export interface FieldValues {
  boolean: boolean;
  byte: number;
  int: number;
  long: bigint;
  magic: Buffer;
  string: string | undefined;
  bytes: Buffer | undefined;
  throwable: Throwable | undefined;
  record: AnyRecord | undefined;
  records: readonly (AnyRecord | undefined)[] | undefined;
}

/** A record in a field. The wire does not limit its kind, so `recordOf` narrows it. */
export interface AnyRecord {
  readonly kind: Kind;
}

export type FieldType = keyof FieldValues;

const COMMAND = { commandId: 'int', responseRequired: 'boolean' } as const;
const RESPONSE = { ...COMMAND, correlationId: 'int' } as const;
const DESTINATION = { name: 'string' } as const;

// prettier-ignore
const MESSAGE = {
  ...COMMAND, producerId: 'record', destination: 'record', transactionId: 'record', originalDestination: 'record',
  messageId: 'record', originalTransactionId: 'record', groupId: 'string', groupSequence: 'int',
  correlationId: 'string', persistent: 'boolean', expiration: 'long', priority: 'byte', replyTo: 'record',
  timestamp: 'long', type: 'string', content: 'bytes', properties: 'bytes', dataStructure: 'record',
  targetConsumerId: 'record', compressed: 'boolean', redeliveryCounter: 'int', brokerPath: 'records', arrival: 'long',
  userId: 'string', receivedByBridge: 'boolean', droppable: 'boolean', cluster: 'records', brokerInTime: 'long',
  brokerOutTime: 'long', firstOfGroup: 'boolean',
} as const;

/** Each kind's type code and fields. */
// prettier-ignore
export const RECORDS = {
  WireFormatInfo: [1, { magic: 'magic', version: 'int', properties: 'bytes' }],
  BrokerInfo: [2, {
    ...COMMAND, brokerId: 'record', brokerUrl: 'string', peers: 'records', brokerName: 'string', slave: 'boolean',
    master: 'boolean', faultTolerant: 'boolean', duplex: 'boolean', network: 'boolean', connectionId: 'long',
    uploadUrl: 'string', networkProperties: 'string',
  }],
  ConnectionInfo: [3, {
    ...COMMAND, connectionId: 'record', clientId: 'string', password: 'string', username: 'string',
    brokerPath: 'records', masterConnector: 'boolean', manageable: 'boolean', clientMaster: 'boolean',
    faultTolerant: 'boolean', failoverReconnect: 'boolean', clientIp: 'string',
  }],
  SessionInfo: [4, { ...COMMAND, sessionId: 'record' }],
  ConsumerInfo: [5, {
    ...COMMAND, consumerId: 'record', browser: 'boolean', destination: 'record', prefetch: 'int', maxPending: 'int',
    dispatchAsync: 'boolean', selector: 'string', clientId: 'string', subscriptionName: 'string', noLocal: 'boolean',
    exclusive: 'boolean', retroactive: 'boolean', priority: 'byte', brokerPath: 'records', predicate: 'record',
    networkSubscription: 'boolean', optimizedAcknowledge: 'boolean', noRangeAcks: 'boolean', consumerPath: 'records',
  }],
  ProducerInfo: [6, {
    ...COMMAND, producerId: 'record', destination: 'record', brokerPath: 'records', dispatchAsync: 'boolean',
    windowSize: 'int',
  }],
  TransactionInfo: [7, { ...COMMAND, connectionId: 'record', transactionId: 'record', operation: 'byte' }],
  DestinationInfo: [8, {
    ...COMMAND, connectionId: 'record', destination: 'record', operation: 'byte', timeout: 'long',
    brokerPath: 'records',
  }],
  RemoveSubscriptionInfo: [9, { ...COMMAND, connectionId: 'record', subscriptionName: 'string', clientId: 'string' }],
  KeepAliveInfo: [10, COMMAND],
  ShutdownInfo: [11, COMMAND],
  RemoveInfo: [12, { ...COMMAND, objectId: 'record', lastDeliveredSequenceId: 'long' }],
  ControlCommand: [14, { ...COMMAND, command: 'string' }],
  ConnectionError: [16, { ...COMMAND, exception: 'throwable', connectionId: 'record' }],
  ConsumerControl: [17, {
    ...COMMAND, destination: 'record', close: 'boolean', consumerId: 'record', prefetch: 'int', flush: 'boolean',
    start: 'boolean', stop: 'boolean',
  }],
  ConnectionControl: [18, {
    ...COMMAND, close: 'boolean', exit: 'boolean', faultTolerant: 'boolean', resume: 'boolean', suspend: 'boolean',
    connectedBrokers: 'string', reconnectTo: 'string', rebalance: 'boolean', token: 'bytes',
  }],
  ProducerAck: [19, { ...COMMAND, producerId: 'record', size: 'int' }],
  MessageDispatch: [21, {
    ...COMMAND, consumerId: 'record', destination: 'record', message: 'record', redeliveryCounter: 'int',
  }],
  MessageAck: [22, {
    ...COMMAND, destination: 'record', transactionId: 'record', consumerId: 'record', ackType: 'byte',
    firstMessageId: 'record', lastMessageId: 'record', messageCount: 'int', poisonCause: 'throwable',
  }],
  Message: [23, MESSAGE],
  BytesMessage: [24, MESSAGE],
  MapMessage: [25, MESSAGE],
  ObjectMessage: [26, MESSAGE],
  StreamMessage: [27, MESSAGE],
  TextMessage: [28, MESSAGE],
  BlobMessage: [29, { ...MESSAGE, blobUrl: 'string', mimeType: 'string', deletedByBroker: 'boolean' }],
  Response: [30, RESPONSE],
  ExceptionResponse: [31, { ...RESPONSE, exception: 'throwable' }],
  DataArrayResponse: [33, { ...RESPONSE, data: 'records' }],
  IntegerResponse: [34, { ...RESPONSE, result: 'int' }],
  NetworkBridgeFilter: [91, { brokerId: 'record', messageTtl: 'int', consumerTtl: 'int' }],
  Queue: [100, DESTINATION],
  Topic: [101, DESTINATION],
  TempQueue: [102, DESTINATION],
  TempTopic: [103, DESTINATION],
  MessageId: [110, { text: 'string', producerId: 'record', producerSequenceId: 'long', brokerSequenceId: 'long' }],
  LocalTransactionId: [111, { value: 'long', connectionId: 'record' }],
  XaTransactionId: [112, { formatId: 'int', globalId: 'bytes', branchQualifier: 'bytes' }],
  ConnectionId: [120, { value: 'string' }],
  SessionId: [121, { connectionId: 'string', value: 'long' }],
  ConsumerId: [122, { connectionId: 'string', sessionId: 'long', value: 'long' }],
  ProducerId: [123, { connectionId: 'string', value: 'long', sessionId: 'long' }],
  BrokerId: [124, { value: 'string' }],
} as const;

export type Kind = keyof typeof RECORDS;

type Fields<Layout> = { readonly [Name in keyof Layout]: FieldValues[Layout[Name] & FieldType] };

/** A record as it was read, with every field. */
export type Decoded<K extends Kind = Kind> = K extends Kind
  ? { readonly kind: K } & Fields<(typeof RECORDS)[K][1]>
  : never;

/** A record to write. A field that is left out is zero, false or null. */
export type Draft<K extends Kind = Kind> = K extends Kind
  ? { readonly kind: K } & Partial<Fields<(typeof RECORDS)[K][1]>>
  : never;

export const MESSAGE_KINDS = [
  'Message',
  'BytesMessage',
  'MapMessage',
  'ObjectMessage',
  'StreamMessage',
  'TextMessage',
  'BlobMessage',
] as const;

export const DESTINATION_KINDS = ['Queue', 'Topic', 'TempQueue', 'TempTopic'] as const;

export type MessageKind = (typeof MESSAGE_KINDS)[number];
export type DestinationKind = (typeof DESTINATION_KINDS)[number];

/** The `operation` of a `TransactionInfo`. */
export const OPERATION = {
  begin: 0,
  prepare: 1,
  commitOnePhase: 2,
  commitTwoPhase: 3,
  rollback: 4,
  recover: 5,
  end: 7,
} as const;

/** The `ackType` of a `MessageAck`. */
export const ACK_TYPE = { delivered: 0, poison: 1, standard: 2, individual: 4, expired: 6 } as const;

/** A field of a decoded record, if it holds one of `kinds`. */
export function recordOf<K extends Kind>(
  record: AnyRecord | undefined,
  kinds: readonly K[],
): Decoded<K> | undefined {
  return record && (kinds as readonly Kind[]).includes(record.kind) ? (record as Decoded<K>) : undefined;
}
