import { randomBytes } from 'node:crypto';
import type { Suite } from 'mocha';
import { type ActiveMqBroker, activemqIsMissing, startActivemq } from '../../throwaway-servers/activemq';
import { describeIfPresent } from './skips';

let started: ActiveMqBroker | undefined;
let secured: Promise<ActiveMqBroker> | undefined;

/** The broker that all specs share. It asks for no login. */
export const activemq = () => started as ActiveMqBroker;

/** A second broker, with TLS and a login. The first call starts it, so make that in a hook with a long timeout. */
export const securedActivemq = () => (secured ??= startActivemq({ login: true, tls: true }));

/** The name of a queue that no other spec uses. */
export const freshQueue = (prefix = 'spec') => `${prefix}.${randomBytes(6).toString('hex')}`;

export function describeActivemq(title: string, body: (this: Suite) => void) {
  describeIfPresent('ActiveMQ', activemqIsMissing, title, function () {
    before(async function () {
      this.timeout(120_000);
      started ??= await startActivemq();
    });
    body.call(this);
  });
}

export async function stopActivemq() {
  await Promise.all([started?.stop(), secured?.then((broker) => broker.stop())]);
}
