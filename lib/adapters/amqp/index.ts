export { AmqpAdapter } from './amqp-adapter';
export { ConsumerLostError, PublishRefusedError, StaleDeliveryError } from './amqp-errors';
export type {
  AmqpAdapterOptions,
  AmqpListenOptions,
  ConfirmedPublisherOptions,
  ConsumeOptions,
} from './amqp-options';
export { confirmedPublisher } from './confirmed-publisher';
export type { AmqpMessage, Delivery } from './delivery';
export { PartialCommitError } from '../listening/partial-commit-error';
