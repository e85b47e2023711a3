import { randomBytes } from 'node:crypto';
import type { Suite } from 'mocha';
import { type ActiveMqBroker, activemqIsMissing, startActivemq } from '../../throwaway-servers/activemq';
import { type JavaClient, startJavaClient } from '../../throwaway-servers/java-client';
import { describeIfPresent } from './skips';

let started: ActiveMqBroker | undefined;
let client: JavaClient | undefined;
let secured: Promise<ActiveMqBroker> | undefined;

/** The broker that all specs share. It asks for no login. */
export const activemq = () => started as ActiveMqBroker;

/** The broker's own Java client, on the shared broker: a peer, and a witness that shares no code with the library. */
export const java = () => client as JavaClient;

/** A second broker, with TLS and a login. The first call starts it, so make that in a hook with a long timeout. */
export const securedActivemq = () => (secured ??= startActivemq({ login: true, tls: true }));

/** The name of a queue that no other spec uses. */
export const freshQueue = (prefix = 'spec') => `${prefix}.${randomBytes(6).toString('hex')}`;

export function describeActivemq(title: string, body: (this: Suite) => void) {
  describeIfPresent('ActiveMQ', activemqIsMissing, title, function () {
    before(async function () {
      this.timeout(120_000);
      if (started) return;
      started = await startActivemq();
      client = startJavaClient(started.url);
      // Its first answer is slow, and should not count against a spec's timeout.
      await client.prepared();
    });
    body.call(this);
  });
}

export async function stopActivemq() {
  await Promise.all([client?.stop(), started?.stop(), secured?.then((broker) => broker.stop())]);
}
