export { ActiveMqAdapter } from './activemq-adapter';
export { BrokerConnectionError, BrokerRefusedError } from './activemq-errors';
export type { ActiveMqAdapterOptions, ActiveMqListenOptions } from './activemq-options';
export { confirmedPublisher } from './confirmed-publisher';
export type { ActiveMqMessage } from './incoming-message';
export { WireFormatError } from './openwire/wire-format-error';
export type { SendOptions, TypedNumber } from './outgoing-message';
export { PartialCommitError } from '../listening/partial-commit-error';
