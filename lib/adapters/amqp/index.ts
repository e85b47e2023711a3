export { AmqpAdapter } from './amqp-adapter';
export {
  ConsumerLostError,
  PartialCommitError,
  PublishRefusedError,
  StaleDeliveryError,
} from './amqp-errors';
export type { AmqpAdapterOptions, ConfirmedPublisherOptions, ConsumeOptions } from './amqp-options';
export { confirmedPublisher } from './confirmed-publisher';
export type { Delivery } from './delivery';
