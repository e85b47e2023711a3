import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import {
  context,
  diag,
  type MeterProvider,
  metrics,
  ROOT_CONTEXT,
  trace,
  type Tracer as SpanFactory,
  type TracerProvider,
} from '@opentelemetry/api';
import { END, START } from '../../core/events/channels';
import type {
  TransactionEndMessage,
  TransactionInfo,
  TransactionStartMessage,
} from '../../core/events/messages';
import { currentTracer, setTracer, type Trace, type Tracer } from '../../core/events/tracing';
import { checkOptions, type Checks } from '../../core/options/checks';
import { aMeterProvider, aTracerProvider, SCOPE } from './providers';
import { TransactionMetrics } from './transaction-metrics';
import { TransactionSpan } from './transaction-span';

/** The options of `instrumentTransactions()`. */
export interface InstrumentationOptions {
  /** Default: the global one. */
  readonly tracerProvider?: TracerProvider | undefined;
  /** Default: the one that is global at the time of the call. */
  readonly meterProvider?: MeterProvider | undefined;
}

const CHECKS: Checks<InstrumentationOptions> = {
  tracerProvider: aTracerProvider,
  meterProvider: aMeterProvider,
};

/**
 * Gives each transaction of every manager a span, which parents its driver's spans, and records metrics.
 * Call it once, after the SDK has started. Returns a function that switches it off for new transactions.
 */
export function instrumentTransactions(options?: InstrumentationOptions): () => void {
  const checked = checkOptions(options, CHECKS, 'options of instrumentTransactions()');
  const { tracerProvider = trace, meterProvider = metrics } = checked;
  if (currentTracer()) {
    throw new Error(
      'instrumentTransactions() is on already, and each transaction would be counted twice. First call the ' +
        'function that it returned.',
    );
  }
  const instrumentation = new Instrumentation(
    tracerProvider.getTracer(SCOPE),
    new TransactionMetrics(meterProvider.getMeter(SCOPE)),
  );
  instrumentation.switchOn();
  return () => instrumentation.switchOff();
}

class Instrumentation implements Tracer {
  readonly #spans: SpanFactory;
  readonly #metrics: TransactionMetrics;
  /** A transaction has no span if the SDK threw as it began. */
  readonly #open = new Map<TransactionInfo, TransactionSpan | undefined>();

  constructor(spans: SpanFactory, transactionMetrics: TransactionMetrics) {
    this.#spans = spans;
    this.#metrics = transactionMetrics;
  }

  switchOn(): void {
    setTracer(this);
    subscribe(START, this.#onStart);
    subscribe(END, this.#onEnd);
  }

  switchOff(): void {
    if (currentTracer() !== this) return;
    setTracer(undefined);
    unsubscribe(START, this.#onStart);
    this.#leaveIfDone();
  }

  traceOf(transaction: TransactionInfo): Trace | undefined {
    return this.#open.get(transaction);
  }

  detach<Result>(action: () => Result): () => Result {
    return () => context.with(ROOT_CONTEXT, action);
  }

  readonly #onStart = (message: unknown): void => {
    const { transaction } = message as TransactionStartMessage;
    const span = guarded(() => new TransactionSpan(this.#spans, transaction));
    this.#open.set(transaction, span);
    guarded(() => this.#metrics.start(transaction));
  };

  readonly #onEnd = (published: unknown): void => {
    const message = published as TransactionEndMessage;
    const span = this.#open.get(message.transaction);
    if (!this.#open.delete(message.transaction)) return;
    guarded(() => span?.end(message));
    guarded(() => this.#metrics.end(message));
    // On Node.js 20, leaving a channel while it publishes makes it skip the next subscriber.
    if (currentTracer() !== this) queueMicrotask(() => this.#leaveIfDone());
  };

  /** Stays subscribed until the spans that were open at `switchOff()` have ended. */
  #leaveIfDone(): void {
    if (this.#open.size === 0) unsubscribe(END, this.#onEnd);
  }
}

/**
 * Logs what `action` throws. The SDK runs users' samplers and processors, and an error that is thrown in a
 * channel's subscriber would end the process.
 */
function guarded<Result>(action: () => Result): Result | undefined {
  try {
    return action();
  } catch (error) {
    diag.error(`${SCOPE} could not record a transaction.`, error);
    return undefined;
  }
}
