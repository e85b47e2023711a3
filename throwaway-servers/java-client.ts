import { spawn } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { activemqClassPath } from './activemq';

/** The simple name of a value's class in Java, and the value as Java prints it: `['Integer', '7']`. */
export type JavaValue = readonly [type: string, text: string];

export interface JavaMessage {
  /** By default `'bytes'` if it has those, and otherwise `'text'`. A message with no body has `''`. */
  readonly kind?: 'text' | 'bytes' | 'object' | 'map' | 'stream' | '';
  /** The body, or the one string that an object, map or stream message holds. */
  readonly text?: string | null;
  /** In hex. */
  readonly bytes?: string;
  readonly properties?: Readonly<Record<string, JavaValue>>;
  readonly correlationId?: string | null;
  readonly replyTo?: string | null;
  readonly priority?: number;
  readonly persistent?: boolean;
}

export interface SentByJava extends JavaMessage {
  readonly timeToLive?: number;
  readonly compressed?: boolean;
}

export interface SeenByJava extends JavaMessage {
  readonly id: string;
  readonly group: string | null;
  readonly timestamp: number;
  readonly expiration: number;
}

/** Each consumer has a connection and a transacted session, and commits each message with a copy of it. */
export interface Forwarding {
  readonly from: string;
  readonly to: string;
  readonly consumers: number;
  readonly prefetch: number;
  readonly count: number;
  /** The clock starts at this commit. */
  readonly untimed: number;
}

export interface JavaClient {
  /** Commits the messages, and gives their ids. A string is a text message. */
  send(to: string, messages: readonly (string | SentByJava)[]): Promise<string[]>;
  /** Waits for one message, and acknowledges it. */
  receive(from: string, selector?: string): Promise<SeenByJava>;
  /** Takes all that a queue holds. The queue must have no other consumer. */
  drain(from: string): Promise<SeenByJava[]>;
  /** The global transaction id of each branch that is prepared. */
  prepared(): Promise<string[]>;
  /** Gives the ms that it took. */
  forward(forwarding: Forwarding): Promise<number>;
  stop(): Promise<void>;
}

/** ActiveMQ's own client in a JVM, which ends when this process does. It outlives restarts of the broker. */
export function startJavaClient(url: string, { optimised = false } = {}): JavaClient {
  const flags = ['-XX:-UsePerfData', ...(optimised ? [] : ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC'])];
  const source = path.join(__dirname, 'JavaClient.java');
  const jvm = spawn('java', [...flags, '-cp', activemqClassPath, source, url]);
  const waiting = new Map<number, (answer: { result?: unknown; error?: string }) => void>();
  let lastId = 0;
  let log = '';
  jvm.stderr.on('data', (chunk: Buffer) => (log += chunk.toString()));
  jvm.stdin.on('error', (error) => (log += error.message));
  const ended = once(jvm, 'close').then(() => ({ error: `The Java client has ended. ${log}` }));
  createInterface(jvm.stdout).on('line', (line) => {
    const { id, ...answer } = JSON.parse(line) as { id: number };
    waiting.get(id)?.(answer);
    waiting.delete(id);
  });

  // Apart from ask(), so that it keeps no request or result alive until the end.
  const failIfEnded = (id: number): void => void ended.then((answer) => waiting.get(id)?.(answer));

  const ask = <Result>(verb: string, details: object = {}): Promise<Result> =>
    new Promise((resolve, reject) => {
      const id = ++lastId;
      waiting.set(id, ({ result, error }) => (error ? reject(new Error(error)) : resolve(result as Result)));
      failIfEnded(id);
      jvm.stdin.write(`${JSON.stringify({ id, verb, ...details })}\n`);
    });

  return {
    send: (to, messages) =>
      ask('send', { to, messages: messages.map((text) => (typeof text === 'string' ? { text } : text)) }),
    receive: (from, selector) => ask('receive', { from, selector }),
    drain: (from) => ask('drain', { from }),
    prepared: () => ask('prepared'),
    forward: (forwarding) => ask('forward', forwarding),
    stop: async () => {
      jvm.stdin.end();
      await ended;
    },
  };
}
