import net from 'node:net';
import { listen } from './relay';

const ofType = (type: number) => (frame: Buffer) => frame[4] === type;
/** What is asked of a transaction is the last byte of its command. */
const ofTransaction = (verb: number) => (frame: Buffer) => frame[4] === 7 && frame.at(-1) === verb;

/** How to know each frame, with no help from the library's codec. All but `dispatch` go to the broker. */
const STEPS = {
  handshake: ofType(1),
  login: ofType(3),
  subscribe: ofType(5),
  dispatch: ofType(21),
  acknowledge: ofType(22),
  send: ofType(28),
  start: ofTransaction(0),
  prepare: ofTransaction(1),
  'commit in one phase': ofTransaction(2),
  commit: ofTransaction(3),
  rollback: ofTransaction(4),
  recover: ofTransaction(5),
};

export type Step = keyof typeof STEPS;

/**
 * `before` cuts ahead of the frame, and `within` in its middle. `after` lets it through, and loses any answer.
 * `late` cuts the client's side alone, and the frame still arrives when the spec lets it.
 */
export type Moment = 'before' | 'within' | 'after' | 'late';

function onFrames(socket: net.Socket, onFrame: (frame: Buffer) => void) {
  let rest = Buffer.alloc(0);
  socket.on('data', (chunk: Buffer) => {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= 4 && rest.length >= 4 + rest.readUInt32BE()) {
      const frame = rest.subarray(0, 4 + rest.readUInt32BE());
      rest = rest.subarray(frame.length);
      onFrame(frame);
    }
  });
}

/** A loopback proxy in front of ActiveMQ, which cuts a connection at a step of the protocol. */
export async function startOpenWireProxy(brokerUrl: string) {
  const { hostname, port } = new URL(brokerUrl);
  const rules: { step: Step; moment: Moment; hit: (finish: () => Promise<void>) => void }[] = [];

  const address = await listen((client, track) => {
    const broker = track(net.connect(Number(port), hostname).setNoDelay());
    const closed = new Promise<void>((resolve) => broker.on('close', () => resolve(void client.destroy())));
    let isStruck = false;
    client.on('close', () => isStruck || broker.end());

    const passTo = (receiver: net.Socket) => (frame: Buffer) => {
      if (isStruck) return;
      const index = rules.findIndex(
        ({ step }) => STEPS[step](frame) && (step === 'dispatch') === (receiver === client),
      );
      if (index < 0) return void (receiver.writable && receiver.write(frame));
      const [{ moment, hit }] = rules.splice(index, 1);
      isStruck = true;
      const length = { before: 0, within: frame.length >> 1, after: frame.length, late: frame.length }[
        moment
      ];
      // The broker works through all that it was sent before it sees the end, and only then closes its side.
      const finish = () => (
        receiver.writable && receiver.end(frame.subarray(0, length)),
        broker.end(),
        closed
      );
      if (moment === 'late') client.destroy();
      else void finish();
      hit(finish);
    };
    onFrames(client, passTo(broker));
    onFrames(broker, passTo(client));
  });

  return {
    url: `tcp://${address}`,
    /** Resolves when it has struck, with a function that delivers a `late` frame and waits for the broker to hang up. */
    cut: (moment: Moment, step: Step) =>
      new Promise<() => Promise<void>>((hit) => rules.push({ step, moment, hit })),
  };
}
