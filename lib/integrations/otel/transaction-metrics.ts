import type { Attributes, Counter, Histogram, Meter, UpDownCounter } from '@opentelemetry/api';
import type { TransactionEndMessage, TransactionInfo } from '../../core/events/messages';
import { OTHER } from '../../core/events/error-kind';
import { ERROR_TYPE, errorOf, NAME, OUTCOME, PREFIX, SYSTEM, systemOf, WAIT_TIME } from './attributes';

/** OpenTelemetry's buckets for database operations, and two more for transactions that are left open. */
const SECONDS = {
  unit: 's',
  advice: { explicitBucketBoundaries: [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10, 30, 60] },
};

const MOST_VALUES = 100;

/** The instruments, and the limits on their attributes. */
export class TransactionMetrics {
  readonly #duration: Histogram;
  readonly #waitTime: Histogram;
  readonly #active: UpDownCounter;
  readonly #retries: Counter;
  readonly #system = bounded();
  readonly #name = bounded();
  readonly #errorType = bounded();

  constructor(meter: Meter) {
    this.#duration = meter.createHistogram(`${PREFIX}.transaction.duration`, {
      description: 'Time from the start of a transaction until its connection is back.',
      ...SECONDS,
    });
    this.#waitTime = meter.createHistogram(WAIT_TIME, {
      description: 'Time that a transaction waited for a connection.',
      ...SECONDS,
    });
    this.#active = meter.createUpDownCounter(`${PREFIX}.transaction.active`, {
      description: 'Transactions that are open.',
      unit: '{transaction}',
    });
    this.#retries = meter.createCounter(`${PREFIX}.transaction.retries`, {
      description: 'Transactions that repeat a failed attempt.',
      unit: '{retry}',
    });
  }

  start(transaction: TransactionInfo): void {
    const attributes = this.#attributesOf(transaction);
    this.#active.add(1, attributes);
    if (transaction.attempt > 1) this.#retries.add(1, attributes);
  }

  end(message: TransactionEndMessage): void {
    const { transaction, outcome, duration, connectionWait } = message;
    const attributes = this.#attributesOf(transaction);
    const error = errorOf(message);
    this.#active.add(-1, attributes);
    if (connectionWait !== undefined) this.#waitTime.record(connectionWait / 1000, attributes);
    this.#duration.record(duration / 1000, {
      ...attributes,
      [OUTCOME]: outcome,
      ...(error && { [ERROR_TYPE]: this.#errorType(error.type) }),
    });
  }

  #attributesOf(transaction: TransactionInfo): Attributes {
    const { name } = transaction;
    return {
      [SYSTEM]: this.#system(systemOf(transaction)),
      ...(name !== undefined && { [NAME]: this.#name(name) }),
    };
  }
}

/**
 * Limits an attribute's cardinality, since a name may contain something like an order's id. The first
 * `MOST_VALUES` values always pass, and every other value becomes `_OTHER`.
 */
function bounded(): (value: string) => string {
  const seen = new Set<string>();
  return (value) => {
    if (seen.size < MOST_VALUES) seen.add(value);
    return seen.has(value) ? value : OTHER;
  };
}
