/** Holds an event back until the transactions in which it was emitted have ended. */
import { AsyncResource } from 'node:async_hooks';
import { routerOf } from '../connection/router';
import { type Context, runIn } from '../context/context';
import { outsideSpan } from './after-hooks';
import { detach, innermostScope } from './bindings';
import type { Scope } from './scope';
import type { Outcome } from './scope-result';

/** What became of the work that an event tells of. */
export type EventOutcome = Outcome | 'retried';

/** It may return a promise, which the transaction's later events wait for. */
type Listener = (outcome: EventOutcome) => Promise<unknown> | undefined;

/** The scopes whose unknown outcome has gone to `onError` for the sake of their events. */
const reported = new WeakSet<Scope>();

/** The transactions that an event belongs to. */
export class EventOrigin {
  /** One for each adapter that has a transaction, from the innermost to the outermost. */
  readonly scopes: Scope[] = [];
  /** The emitter's context, with none of those transactions. */
  readonly #outside: Context;

  constructor(emitter: Context) {
    let context = emitter;
    for (let scope = innermostScope(context); scope; scope = innermostScope(context)) {
      // Work can outlive the scope that started it, and then begin a transaction of its own.
      if (this.scopes.length === 0 || !scope.owner.outcome) this.scopes.push(scope);
      // An emitter that came in by within(tx) has its routing key only from the scope.
      context = routerOf(scope.owner.adapter)?.enter(context, false, scope.name) ?? context;
      context = detach(detach(context, scope.adapter), scope.owner.adapter);
    }
    this.#outside = context;
  }

  /**
   * Calls `listener` with the outcome of the innermost transaction, and sends its error to `onError`. That waits
   * until all have ended, since the listener may need their locks. With no transaction the work is committed
   * already, so it calls `listener` now and returns its result.
   */
  whenEnded(listener: Listener): Promise<unknown> | undefined {
    const outermost = this.scopes.at(-1);
    if (!outermost) return listener('committed');
    // Whichever request ends the transaction, the listener sees the AsyncLocalStorage values of the emitter's.
    const emitter = new AsyncResource('TransactionEvent');
    const wait = async (index: number, soFar?: EventOutcome): Promise<void> => {
      const scope = this.scopes[index];
      if (scope) {
        whenEnded(scope, (outcome) => wait(index + 1, verdict(scope, outcome, soFar)));
        return;
      }
      try {
        await emitter.runInAsyncScope(() =>
          outsideSpan(outermost, () => runIn(this.#outside, () => listener(soFar ?? 'unknown'))),
        );
      } catch (error) {
        outermost.supervisor.report(error, 'an event listener', outermost.name);
      }
    };
    void wait(0);
    return undefined;
  }
}

function whenEnded({ owner, unit }: Scope, next: (outcome: EventOutcome) => Promise<void>): void {
  const { supervisor } = owner;
  const hook = (outcome: Outcome | undefined): Promise<void> | undefined => {
    if (outcome === 'unknown') return next(outcome);
    if (owner.outcome === 'committed' || !owner.nextAttempt)
      return next(outcome === 'committed' && !unit?.isUndone ? 'committed' : 'rolled-back');
    owner.nextAttempt.whenKnown((follows) => next(follows ? 'retried' : 'rolled-back'));
    return undefined;
  };
  if (!owner.outcome) {
    owner.hooks.add('afterCompletion', hook, unit);
    return;
  }
  // An event that comes late, as from a handler that has timed out, still follows its transaction.
  supervisor.hold();
  void owner.ended.then(() => hook(owner.outcome)).then(() => supervisor.release());
}

/** `inner` is the verdict so far, if `scope` is around another manager's. Its retry repeats that one's work too. */
function verdict(scope: Scope, outcome: EventOutcome, inner: EventOutcome | undefined): EventOutcome {
  if (inner) return inner === 'rolled-back' && outcome === 'retried' ? outcome : inner;
  if (outcome === 'unknown') reportLoss(scope.owner);
  return outcome;
}

function reportLoss(owner: Scope): void {
  if (reported.has(owner)) return;
  reported.add(owner);
  void owner.ended.then(({ failure }) =>
    owner.supervisor.report(failure?.error, 'the delivery of events, which no listener got', owner.name),
  );
}
