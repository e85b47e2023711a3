import { ACTIVEMQ } from './activemq';
import type { Broker } from './fixture';
import { CLASSIC_QUEUE } from './rabbitmq';

const BROKERS = { RabbitMQ: CLASSIC_QUEUE, ActiveMQ: ACTIVEMQ };

export function describeOnEachBroker(title: string, body: (broker: Broker) => void) {
  for (const [name, broker] of Object.entries(BROKERS))
    broker.describe(`${title}, on ${name}`, () => body(broker));
}
