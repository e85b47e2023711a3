import type { Options } from 'amqplib';
import { map } from 'rxjs';
import type { AmqpMessage } from '../../../lib/adapters/amqp';
import { describeRabbitmq } from '../../support/rabbitmq';
import { until } from '../../support/server';
import { COMMIT, setUp, text } from '../amqp/fixture';
import type { Broker, Queues } from './fixture';

const received = (message: AmqpMessage) => ({ text: text(message), attempt: message.attempt });

const inputs = new WeakMap<Queues, string>();

function rabbitmq(declaration?: Options.AssertQueue): Broker {
  async function setUpQueues(like?: Queues) {
    const { mq, witness, proxy, output, dead, connection, ...fixture } = await setUp({ recovery: true });
    const input = inputs.get(like) ?? (declaration ? await witness.declare(declaration) : fixture.input);
    const queues: Queues = {
      mq,
      listen: (handler, options) =>
        mq
          .listen(input, (message, tx) => handler(received(message), tx), {
            deadLetterQueue: dead,
            ...options,
          })
          .pipe(map(received)),
      send: (body) => mq.sendToQueue(output, body),
      fill: (...texts) => witness.fill(input, texts),
      sent: () => witness.texts(output),
      deadLetters: async () =>
        (await witness.drain(dead)).map((message) => ({
          text: text(message),
          cause: message.properties.headers['x-rxtx-cause'],
        })),
      left: () => fixture.left(input),
      atCommit: (fault) => void proxy.on(COMMIT, fault),
      async cut() {
        let isCut = false;
        connection.once('disconnect', () => (isCut = true));
        void proxy.on('cut.here', 'cut');
        (await connection.createChannel()).checkQueue('cut.here').catch(() => undefined);
        await until('the connection is cut', () => isCut);
      },
    };
    inputs.set(queues, input);
    return queues;
  }
  return { describe: describeRabbitmq, keepsCount: declaration !== undefined, setUp: setUpQueues };
}

export const CLASSIC_QUEUE = rabbitmq();
export const QUORUM_QUEUE = rabbitmq({ arguments: { 'x-queue-type': 'quorum' } });
