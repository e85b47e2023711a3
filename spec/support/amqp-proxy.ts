import type { Socket } from 'node:net';
import { dial, listen } from './relay';

const METHOD_FRAME = 1;
const PROTOCOL_HEADER_BYTES = 8;

const method = (classId: number, methodId: number) => classId * 2 ** 16 + methodId;
const CHANNEL_CLOSE = method(20, 40);
const EXCHANGE_DECLARE = method(40, 10);
const QUEUE_DECLARE = method(50, 10);
const BASIC_CANCEL = method(60, 30);
const BASIC_DELIVER = method(60, 60);
const BASIC_ACK = method(60, 80);
const BASIC_REJECT = method(60, 90);
const TX_COMMIT = method(90, 20);
const TX_COMMIT_OK = method(90, 21);

const SET = Buffer.of(1);

const short = (value: number) => Buffer.of(value >> 8, value & 255);
const shortString = (text: string) => Buffer.concat([Buffer.of(Buffer.byteLength(text)), Buffer.from(text)]);

function methodFrame(channel: number, id: number, ...fields: Buffer[]) {
  const frame = Buffer.concat([Buffer.alloc(11), ...fields, Buffer.of(0xce)]);
  frame.writeUInt8(METHOD_FRAME);
  frame.writeUInt16BE(channel, 1);
  frame.writeUInt32BE(frame.length - 8, 3);
  frame.writeUInt32BE(id, 7);
  return frame;
}

interface Frame {
  bytes: Buffer;
  channel: number;
  /** Of a method, and otherwise 0. */
  id: number;
  fields: Buffer;
}

function onFrames(socket: Socket, onFrame: (frame: Frame) => void) {
  let rest = Buffer.alloc(0);
  socket.on('data', (chunk: Buffer) => {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= 8) {
      const isHeader = rest.toString('latin1', 0, 4) === 'AMQP';
      const size = isHeader ? PROTOCOL_HEADER_BYTES : rest.readUInt32BE(3) + 8;
      if (rest.length < size) return;
      const bytes = rest.subarray(0, size);
      rest = rest.subarray(size);
      const id = bytes[0] === METHOD_FRAME ? bytes.readUInt32BE(7) : 0;
      onFrame({ bytes, channel: bytes.readUInt16BE(1), id, fields: bytes.subarray(11, -1) });
    }
  });
}

type Refusal = [code: number, text: string];

/**
 * A loopback proxy that makes the installed broker answer as a cluster or a later release would. The messages, queues
 * and transactions behind it are real.
 */
export async function startAmqpProxy(target: string) {
  const proxy = {
    address: '',
    /** Says how to refuse the declaration of a queue or an exchange, if at all. */
    refuses: (() => undefined) as (name: string, isPassive: boolean) => Refusal | undefined,
    /** Shows `x-delivery-count` as `x-acquired-count`, as RabbitMQ 4.3 does for returns that are no failures. */
    countsAcquisitions: false,
    /** Called ahead of each acknowledgement of the client. */
    onAck: () => undefined as void,
    /** As RabbitMQ 4.3: requeues the last delivery, cancels its consumer, and ignores its acknowledgement. */
    timeOutConsumer: () => undefined as void,
  };

  proxy.address = await listen((client, track) => {
    const server = dial(target, client, track);
    const refusals = new Map<number, Refusal>();
    let timedOut: { channel: number; tag: Buffer; held?: Buffer[] } | undefined;

    onFrames(client, ({ bytes, channel, id, fields }) => {
      if (id === BASIC_ACK) proxy.onAck();
      if (channel === timedOut?.channel) {
        if (id === BASIC_ACK && fields.subarray(0, 8).equals(timedOut.tag)) return;
        if (timedOut.held) return timedOut.held.push(bytes);
      }
      const refusal = (id === QUEUE_DECLARE || id === EXCHANGE_DECLARE) && refusalOf(id, fields);
      if (!refusal) return server.write(bytes);
      // The broker closes the channel over a queue that it lacks, and its reason is swapped on the way back.
      refusals.set(channel, refusal);
      server.write(methodFrame(channel, QUEUE_DECLARE, short(0), shortString('none'), SET, Buffer.alloc(4)));
    });

    onFrames(server, ({ bytes, channel, id, fields }) => {
      if (id === BASIC_DELIVER) {
        const consumer = fields.subarray(0, 1 + fields[0]);
        const tag = fields.subarray(consumer.length, consumer.length + 8);
        proxy.timeOutConsumer = () => {
          const cancel = methodFrame(channel, BASIC_CANCEL, consumer, SET);
          const reject = methodFrame(channel, BASIC_REJECT, tag, SET);
          timedOut = { channel, tag, held: [] };
          server.write(Buffer.concat([cancel, reject, methodFrame(channel, TX_COMMIT)]));
          client.write(cancel);
        };
      }
      if (id === TX_COMMIT_OK && channel === timedOut?.channel && timedOut.held) {
        server.write(Buffer.concat(timedOut.held));
        return (timedOut.held = undefined);
      }
      if (id === CHANNEL_CLOSE && refusals.has(channel)) {
        const [code, text] = refusals.get(channel);
        refusals.delete(channel);
        return client.write(methodFrame(channel, id, short(code), shortString(text), fields.subarray(-4)));
      }
      const count = proxy.countsAcquisitions ? bytes.indexOf('x-delivery-count') : -1;
      if (count >= 0) bytes.write('x-acquired-count', count);
      client.write(bytes);
    });
  });

  function refusalOf(id: number, fields: Buffer) {
    const nameEnd = 3 + fields[2];
    // An exchange's type comes between its name and the flags.
    const flags = fields[id === QUEUE_DECLARE ? nameEnd : nameEnd + 1 + fields[nameEnd]];
    return proxy.refuses(fields.toString('utf8', 3, nameEnd), (flags & 1) === 1);
  }

  return proxy;
}
