/**
 * Works out which delivery a scope was opened for, so that a failure ahead of `ack()` brings that one again.
 *
 * Each delivery is emitted in a context of its own, which names it to the scopes opened from that emission. One that
 * waited in the buffer of `concatMap` is started by the end of an earlier one instead, in the earlier one's context.
 * So a scope whose context names a finished delivery is taken to be for the oldest that waits.
 *
 * That is an inference, and `ack()` or `reject()` corrects it. A wrong one can requeue or dead-letter a message,
 * but never drop one: only a claim can do that.
 */
import type { Subscriber, Subscription } from 'rxjs';
import { type Context, type ContextKey, runIn } from '../context/context';
import { contextOf, handOver } from '../context/subscribers';
import { RUN_WATCHER, type RunWatch, type Verdict } from '../manager/run-watcher';
import type { Receipt } from './receipt';

const HANDLING: ContextKey<Handling | undefined> = { fallback: undefined };

/** The outermost scope that was opened for a delivery. */
class Handling implements RunWatch {
  readonly context: Context;
  #presumed: Receipt | undefined;
  /** Absent once the scope has ended. */
  #named: Set<Receipt> | undefined = new Set();

  constructor(emitted: Receipt, outer: Context) {
    // The scopes inside it, and those of its hooks, are for the same delivery.
    this.context = outer.with(RUN_WATCHER, undefined).with(HANDLING, this);
    emitted.isStarted = true;
    this.#presumed = emitted.isOpen ? emitted : emitted.consumer.oldestWaiting();
    this.#presumed?.enter();
  }

  name(receipt: Receipt): void {
    if (!this.#named || this.#named.has(receipt)) return;
    this.#named.add(receipt);
    receipt.enter();
    this.#presumed?.leave();
    this.#presumed = undefined;
  }

  end(verdict: Verdict): void {
    for (const receipt of [this.#presumed, ...(this.#named ?? [])]) receipt?.leave(verdict);
    this.#presumed = this.#named = undefined;
  }
}

/** `retry()` subscribes again in the context of the delivery that failed, which the new consumer must not keep. */
export function baseContextOf(subscriber: Subscription): Context {
  return contextOf(subscriber).with(RUN_WATCHER, undefined);
}

/** Emits `value` so that the scopes opened for it are attributed to `receipt`. */
export function emitFor<T>(receipt: Receipt, subscriber: Subscriber<T>, outer: Context, value: T): void {
  const context = outer.with(RUN_WATCHER, (opener) => new Handling(receipt, opener));
  handOver(subscriber, outer, context);
  runIn(context, () => subscriber.next(value));
}

/** The scope around `context` has said which delivery it is for. */
export function attribute(receipt: Receipt, context: Context): void {
  context.get(HANDLING)?.name(receipt);
}
