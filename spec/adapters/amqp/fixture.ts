import { randomBytes } from 'node:crypto';
import { connect, type GetMessage, type Options } from 'amqplib';
import type { Observable } from 'rxjs';
import { AmqpAdapter, type AmqpAdapterOptions, type ConsumeOptions } from '../../../lib/adapters/amqp';
import { afterSpec, manage } from '../../support/clean-up';
import { watch } from '../../support/observe';
import { broker } from '../../support/rabbitmq';
import { startRelay } from '../../support/relay';
import { until } from '../../support/server';

/** The size and the payload of a frame that holds tx.commit. */
export const COMMIT = '\0\0\0\x04\0Z\0\x14';

export const FULL = { arguments: { 'x-max-length': 0, 'x-overflow': 'reject-publish' } };

export const text = ({ content }: { content: Buffer }) => content.toString();

export const freshName = () => `spec.${randomBytes(6).toString('hex')}`;

const timeToClose = () => new Promise((resolve) => setTimeout(resolve, 200).unref());

async function open(url: string, options = {}) {
  const connection = await connect(url, { noDelay: true, ...options });
  connection.on('error', () => undefined);
  // On a connection that a spec has cut or stalled, it fails or never ends.
  afterSpec('pools', () => Promise.race([connection.close().catch(() => undefined), timeToClose()]));
  return connection;
}

/** A connection that the library knows nothing of. */
export async function startWitness() {
  const channel = await (await open(broker().url)).createConfirmChannel();
  const depth = async (queue: string) => (await channel.checkQueue(queue)).messageCount;
  const untilDepth = (queue: string, count: number) =>
    until(`${queue} holds ${count} messages`, async () => (await depth(queue)) === count);

  async function drain(queue: string) {
    const messages: GetMessage[] = [];
    for (let message; (message = await channel.get(queue, { noAck: true }));) messages.push(message);
    return messages;
  }

  return {
    channel,
    depth,
    untilDepth,
    drain,
    texts: async (queue: string) => (await drain(queue)).map(text),
    async declare(options?: Options.AssertQueue) {
      return (await channel.assertQueue(freshName(), options)).queue;
    },
    async exchange(type = 'direct', options?: Options.AssertExchange) {
      return (await channel.assertExchange(freshName(), type, options)).exchange;
    },
    async fill(queue: string, bodies: unknown[], options?: Options.Publish) {
      for (const body of bodies) channel.sendToQueue(queue, Buffer.from(String(body)), options);
      await channel.waitForConfirms();
    },
  };
}

interface Setup extends AmqpAdapterOptions {
  recovery?: boolean;
  frameMax?: number;
  /** The address of another proxy, to go through on the way to the broker. */
  via?: string;
}

/** A connection behind a proxy of its own, an adapter, a manager, a witness and three empty queues. */
export async function setUp({ recovery, frameMax, via, ...options }: Setup = {}) {
  const url = new URL(broker().url);
  const proxy = await startRelay(via ?? url.host);
  url.host = proxy.address;
  if (frameMax) url.searchParams.set('frameMax', String(frameMax));
  const connection = await open(url.href, recovery && { recovery: { initialDelay: 20, maxDelay: 200 } });
  const mq = new AmqpAdapter(connection, options);
  const witness = await startWitness();
  const [input, output] = [await witness.declare(), await witness.declare()];
  const { queue: dead } = await witness.channel.assertQueue(`${input}.dead-letter`);
  const running: (() => void)[] = [];
  const stop = () => running.forEach((unsubscribe) => unsubscribe());
  afterSpec('managers', stop);

  /** Subscribes until the spec is over. */
  function start<T>(source: Observable<T>) {
    const watching = watch(source);
    running.push(watching.unsubscribe);
    return watching;
  }

  /** The first delivery. Its consumer goes on, since one that has stopped soon gives its deliveries back. */
  async function receive(queue = input, options?: ConsumeOptions) {
    const { seen } = start(mq.consume(queue, options));
    await until('a delivery has come', () => seen.length > 0);
    return seen[0];
  }

  /** What the queue holds once the connection has closed, which requeues whatever was not acknowledged. */
  async function left(queue = input) {
    stop();
    await connection.close();
    await until(
      'the consumers are gone',
      async () => (await witness.channel.checkQueue(queue)).consumerCount === 0,
    );
    return witness.texts(queue);
  }

  return { proxy, connection, mq, ...manage(mq), witness, input, output, dead, start, receive, left };
}
