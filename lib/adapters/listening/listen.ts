import type { Observable, Subscriber } from 'rxjs';
import type { AdapterConnection } from '../../core/adapter/adapter';
import { Context, runIn } from '../../core/context/context';
import { contextOf, observerFor } from '../../core/context/subscribers';
import {
  defaultRequestOf,
  ReactiveTransactionManager,
} from '../../core/manager/reactive-transaction-manager';
import { RUN_WATCHER } from '../../core/manager/run-watcher';
import { aFunction } from '../../core/options/checks';
import { onAbort } from '../../core/timing/on-abort';
import { pause } from '../../core/timing/pause';
import { BINDINGS_KEY } from '../../core/transaction/bind';
import { ColdObservable } from '../../core/transaction/cold-observable';
import type { MessageSource } from './broker';
import { Dispatcher, type Listening } from './dispatcher';
import {
  LISTEN_DEFAULTS,
  type ListenOptions,
  LONGEST_PAUSE,
  type MessageHandler,
  pauseAfter,
} from './listen-options';
import { planTransactions } from './message-transaction';

/** The `listen()` of every broker adapter. The adapter has checked `options`, with `LISTEN_CHECKS` among its own. */
export function listen<Message, Connection extends AdapterConnection>(
  source: MessageSource<Message, Connection>,
  handler: MessageHandler<Message>,
  options: ListenOptions,
): Observable<Message> {
  aFunction(handler, 'handler of listen()');
  const manager = defaultRequestOf(
    options.manager ?? new ReactiveTransactionManager(source.adapter),
    'listen()',
  );
  const plan = planTransactions(source.adapter, handler, manager);
  const { supervisor } = manager;
  return new ColdObservable((subscriber) => {
    const observer = observerFor(subscriber);
    const listening: Listening<Message> = {
      source,
      plan,
      supervisor,
      context: withoutTransactions(contextOf(subscriber)),
      concurrency: options.concurrency ?? LISTEN_DEFAULTS.concurrency,
      maxAttempts: options.maxAttempts ?? LISTEN_DEFAULTS.maxAttempts,
      retryDelay: options.retryDelay ?? LISTEN_DEFAULTS.retryDelay,
      emit: (message) => observer.next(message),
      report: (error, step) =>
        supervisor.report(error, `${step} of ${JSON.stringify(source.queue)}`, manager.options.name),
    };
    runIn(
      Context.EMPTY,
      () => void keepConsuming(listening, subscriber).catch((error: unknown) => observer.error(error)),
    );
  });
}

/**
 * Runs one consumer after another until the subscriber leaves. Rejects with an error that no reconnection mends,
 * or with the reason of the manager's signal.
 */
async function keepConsuming<Message>(
  listening: Listening<Message>,
  subscriber: Subscriber<Message>,
): Promise<void> {
  let dispatcher: Dispatcher<Message> | undefined;
  const { signal } = listening.plan.defaults;
  const close = (): void => dispatcher?.close();
  subscriber.add(close);
  if (signal) subscriber.add(onAbort(signal, close));
  for (let setbacks = 1; !subscriber.closed; setbacks++) {
    if (signal?.aborted) throw signal.reason;
    const since = performance.now();
    dispatcher = new Dispatcher(listening);
    const { failure, isFatal } = await dispatcher.run();
    // eslint-disable-next-line @typescript-eslint/no-unnecessary-condition -- it changes during the await
    if (subscriber.closed) return;
    if (isFatal) throw failure?.error;
    if (failure) listening.report(failure.error, 'the consumer');
    if (dispatcher.hasHandledAny || performance.now() - since > LONGEST_PAUSE) setbacks = 1;
    if (!signal?.aborted) await pause(pauseAfter(setbacks), subscriber, signal);
  }
}

/** A message's transaction is its own, wherever `listen()` was subscribed. The rest, such as a routing key, is kept. */
function withoutTransactions(context: Context): Context {
  return context.with(BINDINGS_KEY, []).with(RUN_WATCHER, () => undefined);
}
