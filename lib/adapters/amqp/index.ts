export { AmqpAdapter } from './amqp-adapter';
export {
  ConsumerLostError,
  PartialCommitError,
  PublishRefusedError,
  StaleDeliveryError,
} from './amqp-errors';
export type {
  AmqpAdapterOptions,
  AmqpListenOptions,
  ConfirmedPublisherOptions,
  ConsumeOptions,
} from './amqp-options';
export { confirmedPublisher } from './confirmed-publisher';
export type { AmqpMessage, Delivery } from './delivery';
