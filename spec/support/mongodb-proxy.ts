/**
 * A loopback proxy that reads MongoDB's wire protocol. It adds what the stand-in server lacks: replies of
 * a spec's choosing, a transaction that a failed operation aborts, `killSessions`, and `operationTime`.
 */
import type net from 'node:net';
import { BSON, type Document, ObjectId, Timestamp } from 'mongodb';
import { dial, listen, startRelay } from './relay';

const OP_REPLY = 1;
const OP_MSG = 2013;
/** Where a message's first document starts. */
const BODY_AT = { [OP_REPLY]: 36, [OP_MSG]: 21 };

const refusal = (code: number, codeName: string, ...errorLabels: string[]) => ({
  ok: 0,
  code,
  codeName,
  errmsg: codeName,
  errorLabels,
});

/** Replies as MongoDB gives them. */
export const REPLIES = {
  writeConflict: refusal(112, 'WriteConflict', 'TransientTransactionError'),
  noSuchTransaction: refusal(251, 'NoSuchTransaction', 'TransientTransactionError'),
  lockTimeout: refusal(24, 'LockTimeout', 'TransientTransactionError'),
  interrupted: refusal(11601, 'Interrupted'),
  maxTimeExpired: refusal(50, 'MaxTimeMSExpired'),
  unauthorized: refusal(13, 'Unauthorized'),
  steppedDown: refusal(189, 'PrimarySteppedDown', 'RetryableWriteError'),
  // A short backoff keeps the driver's own tries quick.
  overloaded: {
    ...refusal(462, 'IngressRequestRateLimitExceeded', 'SystemOverloadedError', 'RetryableError'),
    baseBackoffMS: 1,
  },
  notInStableApi: refusal(323, 'APIStrictError'),
  writeConcernTimeout: {
    ok: 1,
    writeConcernError: { code: 64, codeName: 'WriteConcernFailed', errmsg: 'timed out' },
  },
  unsatisfiable: {
    ok: 1,
    writeConcernError: { code: 100, codeName: 'UnsatisfiableWriteConcern', errmsg: 'too few' },
  },
};

interface Injection {
  /** Answers in place of the server. */
  instead?: Document;
  /** Lets the server run the command, and replaces its answer. */
  after?: Document | 'cut';
  /** Keeps the command running until its session is killed or its socket closes. */
  hold?: true;
  times?: number;
}

export async function startMongodbProxy(target: string) {
  /** The commands that clients sent, without their handshakes and heartbeats. */
  const commands: Document[] = [];
  const injections: (Injection & { name: string })[] = [];
  const held = new Map<() => void, string | undefined>();
  const aborted = new Set<string>();
  const open = new Set<string>();
  const clients = new Set<net.Socket>();
  /** With this in its handshake, the server passes for one behind a load balancer. */
  const serviceId = new ObjectId();
  let isDown = false;
  /** The stand-in can lose one of two commits that overlap, under the bare driver too, so they go one at a time. */
  const commits: { server: net.Socket; message: Buffer }[] = [];

  function sendCommit() {
    while (commits[0]?.server.destroyed) commits.shift();
    commits[0]?.server.write(commits[0].message);
  }

  function endCommit(server: net.Socket) {
    if (commits[0]?.server !== server) return;
    commits.shift();
    sendCommit();
  }

  function serve(client: net.Socket, track) {
    if (isDown) return void client.destroy();
    clients.add(client.once('close', () => clients.delete(client)));
    const server = dial(target, client, track);
    server.once('close', () => endCommit(server));
    let onReply: (reply: Document) => Document | 'cut' = advertise;

    onMessages(client, (message) => {
      const command = bodyOf(message) ?? { hello: 1 };
      const [name] = Object.keys(command);
      const answer = (reply: Document) => client.write(messageOf(reply, 0, message.readInt32LE(4)));
      onReply = advertise;
      if (/^(hello|ismaster)$/i.test(name)) {
        // The stand-in refuses the handshake of a client that prefers secondaries, so that key is renamed.
        const at = message.indexOf('$readPreference');
        if (at >= 0) message.write('_', at);
        const asksForBalancer = message.indexOf('loadBalanced');
        if (asksForBalancer >= 0) {
          message.write('_', asksForBalancer);
          onReply = (hello) => ({ ...advertise(hello), serviceId });
        }
        return server.write(message);
      }
      if (/^(sasl|authenticate|ping)/.test(name)) return server.write(message);
      commands.push(command);

      if (name === 'killSessions') {
        if (command.apiStrict) return answer(REPLIES.notInStableApi);
        const ids = command.killSessions.map(({ id }) => id.toString('hex'));
        for (const key of open) if (ids.includes(key.split('/')[0])) open.delete(key);
        for (const [interrupt, id] of held) if (ids.includes(id)) interrupt();
      }
      const session = command.lsid?.id.toString('hex');
      const transaction = command.autocommit === false ? `${session}/${command.txnNumber}` : undefined;
      const isEnding = name.endsWith('Transaction');
      if (command.startTransaction) open.add(transaction);
      const noting = (reply: Document) => {
        if (transaction && !isEnding && (!reply.ok || reply.writeErrors)) aborted.add(transaction);
        return transaction ? { operationTime: new Timestamp({ t: 1, i: 1 }), ...reply } : reply;
      };
      const injection = injections.find((candidate) => candidate.name === name && candidate.times > 0);
      if (injection) injection.times--;
      if (injection?.instead === REPLIES.noSuchTransaction) aborted.add(transaction);
      if (aborted.has(transaction)) {
        if (!isEnding) return answer(REPLIES.noSuchTransaction);
        open.delete(transaction);
        const { lsid, txnNumber } = command;
        const abort = { abortTransaction: 1, lsid, txnNumber, autocommit: false, $db: 'admin' };
        onReply = () => REPLIES.noSuchTransaction;
        return server.write(messageOf(abort, message.readInt32LE(4), 0));
      }

      if (injection?.instead) return answer(noting(injection.instead));
      if (injection?.hold) {
        const interrupt = () => held.delete(interrupt) && answer(noting(REPLIES.interrupted));
        held.set(interrupt, session);
        return client.once('close', () => held.delete(interrupt));
      }
      if (isEnding) open.delete(transaction);
      onReply = (reply) => injection?.after ?? noting(reply);
      if (name !== 'commitTransaction') server.write(message);
      else if (commits.push({ server, message }) === 1) sendCommit();
    });

    onMessages(server, (message) => {
      endCommit(server);
      const original = bodyOf(message);
      const reply = onReply(original);
      if (reply === 'cut') client.destroy();
      else client.write(reply === original ? message : withBody(message, reply));
    });
  }

  /** The driver goes to the members that the server names, so the proxy must be the only one. */
  function advertise(hello: Document) {
    if (!hello.setName) return hello;
    const { address } = front;
    return { ...hello, hosts: [address], me: address, primary: address, passives: [], arbiters: [] };
  }

  const front = await startRelay(await listen(serve));
  return {
    ...front,
    commands,
    names: () => commands.map((command) => Object.keys(command)[0]),
    /** Applies to the next command called `name`, or to the next few. */
    inject: (name: string, injection: Injection) => void injections.push({ name, times: 1, ...injection }),
    clearInjections: () => void injections.splice(0),
    /** Those that began, and met no kill, and no commit or abort that reached the server. */
    openTransactions: () => open.size,
    isHolding: () => held.size > 0,
    holding: () => held.size,
    /** Closes every connection. Transactions stay open, as they do on MongoDB. */
    dropConnections: () => clients.forEach((client) => client.destroy()),
    /** While it is down, new connections are closed at once. */
    setDown: (down: boolean) => void (isDown = down),
  };
}

function onMessages(socket: net.Socket, listener: (message: Buffer) => unknown) {
  let pending = Buffer.alloc(0);
  socket.on('data', (chunk) => {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= 4 && pending.length >= pending.readInt32LE(0)) {
      const length = pending.readInt32LE(0);
      listener(pending.subarray(0, length));
      pending = pending.subarray(length);
    }
  });
}

/** Nothing for the old form of request, which only a handshake uses. */
function bodyOf(message: Buffer): Document | undefined {
  const start = BODY_AT[message.readInt32LE(12)];
  if (start === undefined) return undefined;
  return BSON.deserialize(message.subarray(start, start + message.readInt32LE(start)), {
    promoteLongs: false,
  });
}

function withBody(message: Buffer, body: Document) {
  const rebuilt = Buffer.concat([
    message.subarray(0, BODY_AT[message.readInt32LE(12)]),
    BSON.serialize(body),
  ]);
  rebuilt.writeInt32LE(rebuilt.length, 0);
  return rebuilt;
}

function messageOf(body: Document, id: number, responseTo: number) {
  const header = Buffer.alloc(BODY_AT[OP_MSG]);
  header.writeInt32LE(id, 4);
  header.writeInt32LE(responseTo, 8);
  header.writeInt32LE(OP_MSG, 12);
  return withBody(header, body);
}
