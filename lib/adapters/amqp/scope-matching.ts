/**
 * Works out which deliveries a scope was opened for, so that a failure ahead of `ack()` brings those again.
 * RxJS does not say which value an operator took from its buffer, so there are three grades of evidence, and a
 * better one replaces a worse:
 *
 * - A guess. Each delivery is emitted in a context of its own, which names it to the scopes opened from that emission.
 *   One that waited in the buffer of `concatMap` is started in an earlier one's context instead. So a scope whose
 *   context names a finished delivery is taken to be for the oldest that waits.
 * - A use: `content` is read, or `ack()` or `reject()` is called, in the scope or just before it opens.
 * - A claim: `ack()` or `reject()` is subscribed in the scope.
 *
 * A mistake can requeue or dead-letter a message, but never drop one: only a claim can do that.
 */
import type { Subscriber, Subscription } from 'rxjs';
import { type Context, type ContextKey, currentContext, runIn } from '../../core/context/context';
import { contextOf, handOver } from '../../core/context/subscribers';
import {
  RUN_WATCHER,
  type RunWatch,
  setFallbackWatcher,
  type RunOutcome,
} from '../../core/manager/run-watcher';
import { innermostScope } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';
import type { Receipt } from './tracked-delivery';

const GRADES = { guess: 0, use: 1, claim: 2 };

const HANDLING: ContextKey<Handling | undefined> = { fallback: undefined };

/** The delivery from whose emission the running code descends. */
const EMITTED: ContextKey<Receipt | undefined> = { fallback: undefined };

/** What was used outside a scope since the last microtask, for the next scope that opens in the same context. */
const justUsed = new Map<Context, Set<Receipt>>();

/** The outermost scope that was opened for a delivery, or for a batch of them. */
class Handling implements RunWatch {
  readonly context: Context;
  isOver = false;
  readonly #receipts = new Set<Receipt>();
  #grade = GRADES.guess;

  constructor(outer: Context) {
    // The scopes inside it, and those of its hooks, are for the same deliveries.
    this.context = outer.with(RUN_WATCHER, () => undefined).with(HANDLING, this);
  }

  note(receipt: Receipt, grade: number): void {
    if (this.isOver || grade < this.#grade) return;
    if (!this.#receipts.has(receipt)) receipt.enter();
    if (grade > this.#grade) {
      this.#receipts.delete(receipt);
      this.#leaveAll();
    }
    this.#grade = grade;
    this.#receipts.add(receipt);
  }

  end(verdict: RunOutcome): void {
    this.isOver = true;
    this.#leaveAll(verdict);
  }

  #leaveAll(verdict?: RunOutcome): void {
    for (const receipt of this.#receipts) receipt.leave(verdict);
    this.#receipts.clear();
  }
}

function watchUsed(outer: Context): Handling | undefined {
  const used = justUsed.get(currentContext());
  if (!used?.size) return undefined;
  const handling = new Handling(outer);
  for (const receipt of used) handling.note(receipt, GRADES.use);
  used.clear();
  return handling;
}

function watchEmitted(outer: Context): Handling | undefined {
  const emitted = outer.get(EMITTED);
  if (emitted) emitted.isStarted = true;
  return watchUsed(outer) ?? (emitted && watchGuessed(emitted, outer));
}

function watchGuessed(emitted: Receipt, outer: Context): Handling {
  const handling = new Handling(outer);
  // If none waits, it carries on after a failure that was caught.
  handling.note(emitted.isOpen ? emitted : (emitted.consumer.oldestWaiting() ?? emitted), GRADES.guess);
  return handling;
}

/**
 * `retry()` subscribes again in the context of the delivery that failed, which the new consumer must not keep.
 * A transaction's context stays the same object, since that is how its own handover is found.
 */
export function baseContextOf(subscriber: Subscription): Context {
  const context = contextOf(subscriber);
  return transactionIn(context) ? context : context.with(RUN_WATCHER, undefined);
}

/** Emits `value` so that the scopes opened for it are attributed to `receipt`. */
export function emitFor<T>(receipt: Receipt, subscriber: Subscriber<T>, outer: Context, value: T): void {
  const context = outer.with(RUN_WATCHER, watchEmitted).with(EMITTED, receipt);
  const endHandover = handOver(subscriber, outer, context);
  // What follows the commit of a manual transaction around the consumer must arrive outside it.
  void transactionIn(outer)?.ended.then(endHandover);
  runIn(context, () => subscriber.next(value));
}

/** The deliveries that the running code seems to work on. */
export function receiptsInHand(): Receipt[] {
  const context = currentContext();
  const used = justUsed.get(context);
  if (used?.size) return [...used];
  const emitted = context.get(EMITTED);
  return emitted ? [emitted] : [];
}

/** The running code has read a delivery's content. */
export function noteRead(receipt: Receipt): void {
  // Between two scopes, one that is finished is read only to report on it.
  if (receipt.isOpen || runningHandling()) noteUse(receipt);
}

/** The running code means to settle a delivery. */
export function noteUse(receipt: Receipt): void {
  const handling = runningHandling();
  if (handling) {
    handling.note(receipt, GRADES.use);
    return;
  }
  if (justUsed.size === 0) {
    setFallbackWatcher(watchUsed);
    queueMicrotask(() => {
      setFallbackWatcher(undefined);
      justUsed.clear();
    });
  }
  const context = currentContext();
  justUsed.set(context, (justUsed.get(context) ?? new Set<Receipt>()).add(receipt));
}

/** A delivery is being settled in `context`, so it is not for the scope that opens next. */
export function noteClaim(receipt: Receipt, context: Context): void {
  justUsed.get(currentContext())?.delete(receipt);
  context.get(HANDLING)?.note(receipt, GRADES.claim);
}

function runningHandling(): Handling | undefined {
  const handling = currentContext().get(HANDLING);
  return handling?.isOver ? undefined : handling;
}

function transactionIn(context: Context): Scope | undefined {
  const scope = innermostScope(context);
  return scope?.unit && scope;
}
