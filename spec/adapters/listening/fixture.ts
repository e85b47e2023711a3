import type { Suite } from 'mocha';
import type { Observable } from 'rxjs';
import type { Transaction, TransactionAdapter, TransactionOptions } from '../../../lib';
import type { ListenOptions } from '../../../lib/adapters/listening/listen-options';
import { afterSpec, manage } from '../../support/clean-up';
import { watch } from '../../support/observe';
import type { Fault } from '../../support/relay';
import { until } from '../../support/server';

export interface Received {
  readonly text: string;
  readonly attempt: number;
}

type Options = ListenOptions & { readonly prefetch?: number };

export type Handler = (message: Received, tx: Transaction) => unknown;

/** An adapter behind a proxy, three empty queues, and a witness that shares nothing with the adapter. */
export interface Queues {
  readonly mq: TransactionAdapter;
  /** On the input queue. */
  listen(handler: Handler, options?: Options): Observable<Received>;
  /** To the output queue. */
  send(text: string): Observable<void>;
  fill(...texts: string[]): Promise<unknown>;
  /** Takes what the output queue holds. */
  sent(): Promise<string[]>;
  /** Takes what the dead-letter queue holds. */
  deadLetters(): Promise<{ text: string; cause: string }[]>;
  /** Takes what the input queue holds, once its consumers have gone. */
  left(): Promise<string[]>;
  /** Strikes the next commit that sends a message. */
  atCommit(fault: Fault): void;
  /** Cuts the consumer's connection. */
  cut(): Promise<unknown>;
}

export interface Broker {
  describe(title: string, body: (this: Suite) => void): void;
  /** Whether its count of deliveries outlasts an adapter. */
  readonly keepsCount: boolean;
  /** With `like`, another adapter on the same queues. */
  setUp(like?: Queues): Promise<Queues>;
}

export async function setUp(broker: Broker, defaults?: TransactionOptions, like?: Queues) {
  const queues = await broker.setUp(like);
  const { tm, reported } = manage(queues.mq, defaults);
  /** Each call of a handler, as the text and the attempt: `'a1'`. */
  const calls: string[] = [];

  /** Listens until `stop()` or the end of the spec. */
  function start(handler: Handler, options?: Options) {
    const { manager = tm } = options ?? {};
    const recording: Handler = (message, tx) => {
      calls.push(message.text + message.attempt);
      return handler(message, tx);
    };
    const { seen, ended, unsubscribe } = watch(
      queues.listen(recording, { manager, retryDelay: 0, ...options }),
    );
    afterSpec('managers', unsubscribe);
    const stop = () => (unsubscribe(), manager.drain());
    const texts = () => seen.map(({ text }) => text);
    /** Stops once `count` messages are handled, and gives them. */
    async function stopAfter(count: number) {
      await until(`${count} messages are handled`, () => seen.length >= count);
      await stop();
      return texts();
    }
    return { ended, stop, stopAfter, texts };
  }

  /** What the three queues hold. */
  const state = async () => ({
    left: await queues.left(),
    sent: await queues.sent(),
    dead: (await queues.deadLetters()).map(({ text }) => text),
  });
  const untilReported = (count: number) =>
    until(`${count} errors are reported`, () => reported.length >= count);
  const takeErrors = () => reported.splice(0).map(({ error }) => error);
  return { ...queues, queues, tm, reported, calls, start, state, untilReported, takeErrors };
}
