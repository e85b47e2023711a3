import { type Observable, type Observer, type Subscriber, Subscription } from 'rxjs';
import { type Context, runIn } from '../context/context';
import { contextOf, observerFor, subscribeIn } from '../context/subscribers';
import { BufferLimitError, causesOf, type Failure } from '../errors';
import { withCallSite } from '../events/call-sites';
import { retryDelay } from '../options/retry-policy';
import { rollsBack } from '../options/rollback-rules';
import { asWholeSource } from '../statement/batch-run';
import { pause } from '../timing/pause';
import { ColdObservable } from '../transaction/cold-observable';
import { NextAttempt } from '../transaction/next-attempt';
import type { Scope } from '../transaction/scope';
import type { ScopeResult } from '../transaction/scope-result';
import { beginEagerly } from './begin-eagerly';
import { openScope, type ScopeRequest } from './propagation';
import { reportUnknownOutcome } from './report-unheard';
import { type RunWatch, type RunOutcome, watchRun } from './run-watcher';
import { underSpan } from './under-span';

/**
 * Runs `sourceFor(scope)` in a new scope for each subscriber. Every way to run a transaction comes here,
 * except `getTransaction()`. If `openFirst` is given, it opens the scope of the first attempt.
 */
export function runScope<T>(
  request: ScopeRequest,
  sourceFor: (scope: Scope) => Observable<T>,
  openFirst?: (outer: Context) => Scope,
): Observable<T> {
  const located = withCallSite(request);
  return new ColdObservable((subscriber) => {
    if (!subscriber.closed) void new ScopeRun(located, sourceFor, subscriber).run(openFirst);
  });
}

/** One subscription: its attempts, the values held back, and what the subscriber is told. */
class ScopeRun<T> {
  readonly #request: ScopeRequest;
  readonly #sourceFor: (scope: Scope) => Observable<T>;
  readonly #subscriber: Subscriber<T>;
  readonly #observer: Observer<T>;
  readonly #outer: Context;
  readonly #watch: RunWatch | undefined;
  #scope: Scope | undefined;
  #held: T[] = [];
  /** A `noRollbackFor` error, which is delivered after the commit. */
  #noRollbackError: Failure | undefined;

  constructor(request: ScopeRequest, sourceFor: (scope: Scope) => Observable<T>, subscriber: Subscriber<T>) {
    this.#request = request;
    this.#sourceFor = sourceFor;
    this.#subscriber = subscriber;
    this.#observer = observerFor(subscriber);
    this.#outer = contextOf(subscriber);
    this.#watch = watchRun(this.#outer);
    subscriber.add(() => this.#scope?.cancel());
  }

  async run(openFirst: ((outer: Context) => Scope) | undefined): Promise<void> {
    const { supervisor, options } = this.#request;
    const outer = this.#watch?.context ?? this.#outer;
    let previous: Scope | undefined;
    for (let attempt = 1; !this.#subscriber.closed; attempt++) {
      let scope: Scope;
      try {
        scope = this.#scope =
          openFirst && attempt === 1 ? openFirst(outer) : openScope(this.#request, outer, attempt);
      } catch (error) {
        void this.#giveUpAfter(previous);
        this.#watch?.end('failed');
        this.#observer.error(error);
        return;
      }
      void previous?.nextAttempt?.decide(true);
      previous = scope;
      if (attempt <= options.retry.count && scope.role === 'owner') scope.nextAttempt = new NextAttempt();
      // Opening runs users' code, such as a channel's subscribers, which may have unsubscribed.
      // eslint-disable-next-line @typescript-eslint/no-unnecessary-condition -- see above
      if (this.#subscriber.closed) scope.cancel();
      else if (scope.ready) void scope.ready.then(() => scope.isOpen && this.#subscribeToSource(scope));
      else this.#subscribeToSource(scope);
      const result = await scope.ended;
      this.#scope = undefined;

      const delay = this.#retryDelay(scope, result, attempt);
      if (delay === undefined) {
        const delivering = this.#giveUpAfter(scope);
        if (delivering) await delivering;
        this.#watch?.end(this.#verdictOn(result));
        this.#deliver(scope, result);
        return;
      }
      this.#held = [];
      this.#noRollbackError = undefined;
      supervisor.hold();
      await pause(delay, this.#subscriber, options.signal);
      // The next attempt opens before a drain() that this wakes can look again.
      supervisor.release();
    }
    void this.#giveUpAfter(previous);
    this.#watch?.end('cancelled');
  }

  /** Lets the events go that were held in case the attempt was retried. Returns a promise if there are any. */
  #giveUpAfter(scope: Scope | undefined): Promise<void> | undefined {
    const delivering = scope?.nextAttempt?.decide(false);
    if (!delivering) return undefined;
    const { supervisor } = this.#request;
    supervisor.hold();
    return delivering.finally(() => supervisor.release());
  }

  #verdictOn({ outcome }: ScopeResult): RunOutcome {
    if (outcome === 'committed' && !this.#noRollbackError) return 'succeeded';
    return this.#subscriber.closed || this.#request.options.signal?.aborted ? 'cancelled' : 'failed';
  }

  #subscribeToSource(scope: Scope): void {
    if (this.#request.options.begin === 'eager') beginEagerly(scope);
    const source = new Subscription();
    scope.teardown.add(source);

    // Operators such as take() complete before they unsubscribe. The source is unsubscribed first, so that
    // the work they leave behind has stopped before the commit.
    const commit = (): void => {
      try {
        source.unsubscribe();
        scope.commit();
      } catch (error) {
        scope.rollback(this.#noRollbackError ?? { error });
      }
    };
    const work = asWholeSource(scope, this.#sourceFor(scope));
    subscribeIn(scope.context, underSpan(scope, work), source, {
      next: (value) => this.#accept(scope, value),
      complete: commit,
      error: (error: unknown) => {
        if (
          this.#callPolicy(scope, 'a rollback rule', () => rollsBack(error, this.#request.options)) ??
          true
        ) {
          scope.rollback({ error });
        } else {
          this.#noRollbackError = { error };
          commit();
        }
      },
    });
  }

  #accept(scope: Scope, value: T): void {
    const { emit, maxBuffered } = this.#request.options;
    if (emit === 'immediately') {
      this.#observer.next(value);
    } else if (this.#held.push(value) > maxBuffered) {
      const error = new BufferLimitError(
        `The source emitted more than ${maxBuffered} values before the commit, so the work was rolled back. ` +
          "Drop or reduce them before transactional(), raise maxBuffered, or set emit: 'immediately'.",
        { transactionName: scope.name },
      );
      scope.rollback({ error });
    }
  }

  #retryDelay(scope: Scope, { outcome, failure }: ScopeResult, attempt: number): number | undefined {
    const { adapter, options } = this.#request;
    if (!failure || outcome !== 'rolled-back' || scope.role !== 'owner') return undefined;
    if (this.#subscriber.closed || options.signal?.aborted) return undefined;
    const isTransient = (error: unknown): boolean => adapter.isTransient?.(error) ?? false;
    return this.#callPolicy(scope, 'the retry option', () =>
      retryDelay(options.retry, failure.error, attempt, isTransient),
    );
  }

  #deliver(scope: Scope, result: ScopeResult): void {
    const { failure } = result;
    const { supervisor } = this.#request;
    if (!failure) {
      for (const value of this.#held) {
        if (this.#subscriber.closed) break;
        this.#observer.next(value);
      }
      if (this.#noRollbackError) this.#observer.error(this.#noRollbackError.error);
      else this.#observer.complete();
      return;
    }
    // Delivering the noRollbackFor error would say that the work is committed, so it goes to onError instead.
    if (this.#noRollbackError && !causesOf(failure.error).includes(this.#noRollbackError.error)) {
      supervisor.report(this.#noRollbackError.error, 'a source whose commit then failed', scope.name);
    }
    if (this.#subscriber.closed) reportUnknownOutcome(scope, result);
    else this.#observer.error(failure.error);
  }

  /**
   * Calls a user's rollback rule or retry option. What it throws goes to `onError`, so that the subscriber
   * still gets the original error.
   */
  #callPolicy<Result>(scope: Scope, policy: string, call: () => Result): Result | undefined {
    try {
      return runIn(this.#outer, call);
    } catch (error) {
      this.#request.supervisor.report(error, policy, scope.name);
      return undefined;
    }
  }
}
