import type { Socket } from 'node:net';
import { map } from 'rxjs';
import type { ActiveMqMessage } from '../../../lib/adapters/activemq';
import { activemq, describeActivemq, freshQueue, java } from '../../support/activemq';
import { type Fault, startRelay } from '../../support/relay';
import { adapterFor, texts } from '../activemq/fixture';
import type { Broker, Queues } from './fixture';

const received = ({ body, attempt }: ActiveMqMessage) => ({ text: String(body), attempt });

/** A command about a transaction, whose last byte asks for a commit in one phase. */
const isCommit = (request: Buffer) => request[4] === 7 && request.at(-1) === 2;

const inputs = new WeakMap<Queues, string>();

async function setUp(like?: Queues) {
  const [input, output, dead] = [inputs.get(like) ?? freshQueue('in'), freshQueue('out'), freshQueue('dead')];
  /** The adapter's first commit only tries the broker out, and comes before any message is sent. */
  let hasSent = false;
  const sockets: Socket[] = [];
  const faults: Fault[] = [];
  const proxy = await startRelay(new URL(activemq().url).host, {
    accept(client, relay) {
      sockets.push(client);
      relay(client);
    },
    ignores(request) {
      hasSent ||= request.includes(output);
      if (hasSent && faults.length > 0 && isCommit(request)) void proxy.on('', faults.shift());
      return false;
    },
  });
  const mq = adapterFor({ url: `tcp://${proxy.address}` });
  const queues: Queues = {
    mq,
    listen: (handler, options) =>
      mq
        .listen(input, (message, tx) => handler(received(message), tx), { deadLetterQueue: dead, ...options })
        .pipe(map(received)),
    send: (body) => mq.send(output, body),
    fill: (...bodies) => java().send(input, bodies),
    sent: () => texts(output),
    deadLetters: async () =>
      (await java().drain(dead)).map(({ text, properties }) => ({
        text,
        cause: properties.dlqDeliveryFailureCause[1],
      })),
    left: () => mq.close().then(() => texts(input)),
    atCommit: (fault) => void faults.push(fault),
    cut: async () => sockets.splice(0).forEach((socket) => socket.destroy()),
  };
  inputs.set(queues, input);
  return queues;
}

export const ACTIVEMQ: Broker = { describe: describeActivemq, keepsCount: true, setUp };
