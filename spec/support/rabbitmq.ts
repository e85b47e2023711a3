import type { Suite } from 'mocha';
import { type Broker, rabbitmqIsMissing, startRabbitmq } from '../../throwaway-servers/rabbitmq';
import { describeIfPresent } from './skips';

let started: Broker | undefined;

/** The broker that all specs share. */
export const broker = () => started as Broker;

export function describeRabbitmq(title: string, body: (this: Suite) => void) {
  describeIfPresent('RabbitMQ', rabbitmqIsMissing, title, function () {
    before(async function () {
      this.timeout(120_000);
      started ??= await startRabbitmq();
    });
    body.call(this);
  });
}

export async function stopRabbitmq() {
  await started?.stop();
}
