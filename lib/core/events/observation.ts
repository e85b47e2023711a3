import type { Channel } from 'node:diagnostics_channel';
import { Context, runIn } from '../context/context';
import type { Failure } from '../errors';
import type { ResolvedOptions } from '../options/options';
import { callSites } from './call-sites';
import { ends, starts } from './channels';
import type { TransactionEndMessage, TransactionInfo, TransactionStartMessage } from './messages';
import { kindOf } from './error-kind';
import { currentTracer, type Trace } from './tracing';

let lastId = 0;

/** Times one transaction and publishes its two messages. It exists only if somebody listened at the start. */
export class Observation {
  trace: Trace | undefined;
  readonly #transaction: TransactionInfo;
  readonly #startedAt = performance.now();
  #waited: number | undefined;
  /** An adapter made of adapters waits for several connections at once, and that time counts once. */
  #waits = 0;
  #waitingSince = 0;

  constructor(adapter: string, { name, propagation, isolation, readOnly }: ResolvedOptions, attempt: number) {
    const id = ++lastId;
    this.#transaction = Object.freeze({ id, name, adapter, propagation, isolation, readOnly, attempt });
  }

  /** `enclosing` is the trace of the transaction in whose scope this one begins. */
  start(enclosing: Trace | undefined, callSite: string | undefined): void {
    const transaction = this.#transaction;
    if (callSite !== undefined) callSites.set(transaction, callSite);
    if (enclosing) enclosing.enter((message) => publish(starts, message), { transaction });
    else publish(starts, { transaction });
    this.trace = currentTracer()?.traceOf(transaction);
  }

  startWaiting(): void {
    if (this.#waits++ === 0) this.#waitingSince = performance.now();
  }

  stopWaiting(): void {
    if (--this.#waits === 0) this.#waited = (this.#waited ?? 0) + performance.now() - this.#waitingSince;
  }

  end(outcome: TransactionEndMessage['outcome'], failure: Failure | undefined): void {
    publish(ends, {
      transaction: this.#transaction,
      outcome,
      duration: performance.now() - this.#startedAt,
      connectionWait: this.#waited,
      error: failure && kindOf(failure.error),
    });
  }
}

/**
 * Publishes with no context, so that a statement which a channel's subscriber issues joins no transaction.
 */
function publish(channel: Channel, message: TransactionStartMessage | TransactionEndMessage): void {
  runIn(Context.EMPTY, () => channel.publish(Object.freeze(message)));
}
