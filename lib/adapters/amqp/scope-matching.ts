/**
 * Works out which deliveries a scope was opened for, so that those come again if it fails before `ack()`. RxJS does not
 * say which value an operator took from its buffer. So there are three grades of evidence, listed from the weakest, and
 * a stronger one replaces a weaker:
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
import type { TrackedDelivery } from './tracked-delivery';

const EVIDENCE = { guess: 0, use: 1, claim: 2 };

const HANDLER_SCOPE: ContextKey<HandlerScope | undefined> = { fallback: undefined };

/** The delivery from whose emission the running code descends. */
const EMITTED: ContextKey<TrackedDelivery | undefined> = { fallback: undefined };

/**
 * The deliveries that were used outside a scope since the last microtask. The next scope that opens in the same context
 * is for them.
 */
const justUsed = new Map<Context, Set<TrackedDelivery>>();

/** The outermost scope that was opened for a delivery, or for a batch of them. */
class HandlerScope implements RunWatch {
  readonly context: Context;
  isOver = false;
  readonly #deliveries = new Set<TrackedDelivery>();
  #evidence = EVIDENCE.guess;

  constructor(outer: Context) {
    // The scopes inside it, and those of its hooks, are for the same deliveries.
    this.context = outer.with(RUN_WATCHER, () => undefined).with(HANDLER_SCOPE, this);
  }

  note(delivery: TrackedDelivery, evidence: number): void {
    if (this.isOver || evidence < this.#evidence) return;
    if (!this.#deliveries.has(delivery)) delivery.enter();
    if (evidence > this.#evidence) {
      this.#deliveries.delete(delivery);
      this.#leaveAll();
    }
    this.#evidence = evidence;
    this.#deliveries.add(delivery);
  }

  end(outcome: RunOutcome): void {
    this.isOver = true;
    this.#leaveAll(outcome);
  }

  #leaveAll(outcome?: RunOutcome): void {
    for (const delivery of this.#deliveries) delivery.leave(outcome);
    this.#deliveries.clear();
  }
}

function watchUsed(outer: Context): HandlerScope | undefined {
  const used = justUsed.get(currentContext());
  if (!used?.size) return undefined;
  const handler = new HandlerScope(outer);
  for (const delivery of used) handler.note(delivery, EVIDENCE.use);
  used.clear();
  return handler;
}

function watchEmitted(outer: Context): HandlerScope | undefined {
  const emitted = outer.get(EMITTED);
  if (emitted) emitted.isStarted = true;
  return watchUsed(outer) ?? (emitted && watchGuessed(emitted, outer));
}

function watchGuessed(emitted: TrackedDelivery, outer: Context): HandlerScope {
  const handler = new HandlerScope(outer);
  // If no delivery waits, the scope carries on with the emitted one, after a failure that was caught.
  handler.note(emitted.isOpen ? emitted : (emitted.consumer.oldestWaiting() ?? emitted), EVIDENCE.guess);
  return handler;
}

/**
 * The context that a new consumer starts from. `retry()` subscribes again in the context of the delivery that failed,
 * which the new consumer must not keep. A transaction's context is returned as the same object, since the transaction's
 * own handover is found by that identity.
 */
export function baseContextOf(subscriber: Subscription): Context {
  const context = contextOf(subscriber);
  return transactionIn(context) ? context : context.with(RUN_WATCHER, undefined);
}

/** Emits `value` so that the scopes opened for it are matched to `delivery`. */
export function emitFor<T>(
  delivery: TrackedDelivery,
  subscriber: Subscriber<T>,
  outer: Context,
  value: T,
): void {
  const context = outer.with(RUN_WATCHER, watchEmitted).with(EMITTED, delivery);
  const endHandover = handOver(subscriber, outer, context);
  // What follows the commit of a manual transaction around the consumer must arrive outside it.
  void transactionIn(outer)?.ended.then(endHandover);
  runIn(context, () => subscriber.next(value));
}

/** The deliveries that the running code seems to work on. */
export function deliveriesInUse(): TrackedDelivery[] {
  const context = currentContext();
  const used = justUsed.get(context);
  if (used?.size) return [...used];
  const emitted = context.get(EMITTED);
  return emitted ? [emitted] : [];
}

/** The running code has read a delivery's content. */
export function noteRead(delivery: TrackedDelivery): void {
  // Code outside a scope reads a finished delivery only to report on it, so that is no evidence.
  if (delivery.isOpen || runningHandler()) noteUse(delivery);
}

/** The running code means to settle a delivery. */
export function noteUse(delivery: TrackedDelivery): void {
  const handler = runningHandler();
  if (handler) {
    handler.note(delivery, EVIDENCE.use);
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
  justUsed.set(context, (justUsed.get(context) ?? new Set<TrackedDelivery>()).add(delivery));
}

/** A delivery is being settled in `context`, so it is not for the scope that opens next. */
export function noteClaim(delivery: TrackedDelivery, context: Context): void {
  justUsed.get(currentContext())?.delete(delivery);
  context.get(HANDLER_SCOPE)?.note(delivery, EVIDENCE.claim);
}

function runningHandler(): HandlerScope | undefined {
  const handler = currentContext().get(HANDLER_SCOPE);
  return handler?.isOver ? undefined : handler;
}

function transactionIn(context: Context): Scope | undefined {
  const scope = innermostScope(context);
  return scope?.unit && scope;
}
