import { catchError, concat, defer, EMPTY, from, ignoreElements, isObservable, mergeMap, noop } from 'rxjs';
import { type Observable, Subscription } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';
import { summarise } from '../../core/connection/supervisor';
import type { Context } from '../../core/context/context';
import { subscribeIn } from '../../core/context/subscribers';
import {
  causesOf,
  type Failure,
  IllegalTransactionStateError,
  UnexpectedRollbackError,
} from '../../core/errors';
import { openScope, type ScopeRequest } from '../../core/manager/propagation';
import { runScope } from '../../core/manager/scope-run';
import type { ResolvedOptions } from '../../core/options/options';
import { DEFAULT_OPTIONS } from '../../core/options/resolve-options';
import { rollsBack } from '../../core/options/rollback-rules';
import { statement } from '../../core/statement/statement';
import type { Scope } from '../../core/transaction/scope';
import { markedRollbackOnly } from '../../core/transaction/scope-errors';
import { TransactionHandle } from '../../core/transaction/transaction-handle';
import type { BrokerDelivery } from './broker';
import type { MessageHandler } from './listen-options';
import { PartialCommitError } from './partial-commit-error';

/** How one listener's transactions are opened. */
export interface TransactionPlan<Message> {
  readonly broker: TransactionAdapter;
  readonly handler: MessageHandler<Message>;
  /** The manager's defaults. Its retry policy and rollback rules are applied here, and not by the scopes. */
  readonly defaults: ResolvedOptions;
  /** For the scope in which the handler runs. */
  readonly handling: ScopeRequest;
  /** For the scope that acknowledges. It is `handling` if the manager covers the broker, and otherwise goes around it. */
  readonly acknowledging: ScopeRequest;
}

/**
 * - `'handled'`: all is committed. A `failure` is an error that `noRollbackFor` let through.
 * - `'failed'`: the message is not acknowledged.
 * - `'partial'`: it is not acknowledged, but the manager has committed. Each further attempt would apply it again.
 * - `'unknown'`: only the broker knows whether it is acknowledged.
 * - `'refused'`: no scope could be opened, or the manager's signal has aborted. Any other message would fare the same.
 */
export type HandlingResult =
  | { readonly outcome: 'handled'; readonly failure: Failure | undefined }
  | { readonly outcome: 'failed' | 'partial' | 'unknown' | 'refused'; readonly failure: Failure };

export function planTransactions<Message>(
  broker: TransactionAdapter,
  handler: MessageHandler<Message>,
  manager: ScopeRequest,
): TransactionPlan<Message> {
  const { adapter, supervisor, options: defaults } = manager;
  const { retry } = DEFAULT_OPTIONS;
  const options: ResolvedOptions = { ...defaults, propagation: 'REQUIRED', retry, noRollbackFor: [] };
  const handling = { ...manager, options };
  if (adapter !== broker && !adapter.covers?.(broker)) {
    const around = {
      adapter: broker,
      supervisor,
      options: { ...DEFAULT_OPTIONS, name: defaults.name },
      own: {},
    };
    return { broker, handler, defaults, handling, acknowledging: around };
  }
  if (!defaults.readOnly) return { broker, handler, defaults, handling, acknowledging: handling };
  throw new IllegalTransactionStateError(
    'The manager of listen() has readOnly among its defaults, so it could acknowledge no message. Use another manager.',
  );
}

/** One attempt at one message: the handler, then the acknowledgement, then the commit. */
export class MessageTransaction<Message> {
  readonly #plan: TransactionPlan<Message>;
  readonly #delivery: BrokerDelivery<Message>;
  readonly #message: Message;
  /** The scopes of the latest try, of which the manager's `retry` may make several. */
  #handling: Scope | undefined;
  #acknowledging: Scope | undefined;
  #exempted: Failure | undefined;
  #interruption: Failure | undefined;
  /** Whether a manager that does not cover the broker has committed. */
  #isApplied = false;

  constructor(plan: TransactionPlan<Message>, delivery: BrokerDelivery<Message>, message: Message) {
    this.#plan = plan;
    this.#delivery = delivery;
    this.#message = message;
  }

  /** Calls `end` once, when the scopes have ended. */
  run(context: Context, end: (result: HandlingResult) => void): void {
    const run$ = runScope(this.#withRetry(this.#plan.acknowledging), (scope) => this.#work(scope));
    subscribeIn(context, run$, new Subscription(), {
      next: noop,
      error: (error: unknown) => end(this.#resultOf(error)),
      complete: () =>
        end(
          this.#acknowledging?.isRolledBack
            ? { outcome: 'failed', failure: { error: askedForRollback(this.#acknowledging) } }
            : { outcome: 'handled', failure: this.#exempted },
        ),
    });
  }

  /** Rolls back, since the message can no longer be acknowledged. A commit that has begun is left to end by itself. */
  interrupt(error: unknown): void {
    this.#interruption = { error };
    if (this.#handling?.isOpen) this.#handling.abort(error);
  }

  #work(scope: Scope): Observable<never> {
    const { broker, handling, acknowledging } = this.#plan;
    this.#acknowledging = scope;
    const handled$ =
      handling === acknowledging
        ? this.#handle(scope)
        : runScope(
            handling,
            (inner) => concat(this.#handle(inner), requireCommittable(scope)),
            (outer) => openScope(handling, outer, scope.unit?.transaction.attempt),
          );
    const acknowledge = (connection: AdapterConnection): unknown => this.#delivery.acknowledge(connection);
    const acknowledged$ = defer(() => {
      // After setRollbackOnly() a scope completes as if it had committed.
      if (this.#handling?.isRolledBack) scope.wantsRollback = true;
      else this.#isApplied = handling !== acknowledging;
      return scope.wantsRollback ? EMPTY : statement(broker, acknowledge);
    });
    return concat(handled$, acknowledged$).pipe(ignoreElements());
  }

  #handle(scope: Scope): Observable<never> {
    this.#handling = scope;
    this.#exempted = undefined;
    return defer(() => {
      if (this.#interruption) throw this.#interruption.error;
      return completionOf(this.#plan.handler(this.#message, TransactionHandle.of(scope)));
    }).pipe(
      ignoreElements(),
      catchError((error: unknown) => {
        if (this.#interruption || this.#rollsBack(error, scope)) throw error;
        this.#exempted = { error };
        return EMPTY;
      }),
    );
  }

  #rollsBack(error: unknown, scope: Scope): boolean {
    try {
      return rollsBack(error, this.#plan.defaults);
    } catch (thrown) {
      scope.supervisor.report(thrown, 'a rollback rule', scope.name);
      return true;
    }
  }

  /** A retry repeats the broker's transaction too, or it would commit what each failed try had sent. */
  #withRetry(request: ScopeRequest): ScopeRequest {
    const { retry } = this.#plan.defaults;
    if (retry.count === 0) return request;
    const { adapter } = this.#plan.handling;
    const when = (error: unknown, attempt: number): boolean => {
      if (this.#interruption || !this.#handling?.isRolledBack) return false;
      if (retry.when) return retry.when(error, attempt);
      return causesOf(error).some((cause) => adapter.isTransient?.(cause));
    };
    return { ...request, options: { ...request.options, retry: { ...retry, when } } };
  }

  #resultOf(error: unknown): HandlingResult {
    const { name, signal } = this.#plan.defaults;
    const failure = { error };
    if (this.#acknowledging && !this.#acknowledging.isRolledBack) return { outcome: 'unknown', failure };
    if (this.#isApplied && !this.#interruption)
      return { outcome: 'partial', failure: { error: appliedInPart(name, error) } };
    return { outcome: this.#handling && !signal?.aborted ? 'failed' : 'refused', failure };
  }
}

/** Runs what a handler has returned, if that is work that has yet to finish or to start. */
function completionOf(result: unknown): Observable<unknown> {
  if (isObservable(result)) return result;
  if (typeof result !== 'object' || result === null) return EMPTY;
  if (Array.isArray(result) && result.some(isObservable)) {
    throw new TypeError(
      "A message's handler returned an array of Observables, which nobody would subscribe to. Return concat(...array).",
    );
  }
  if (Array.isArray(result) && result.some(isThenable)) return completionOf(Promise.all(result));
  if (isThenable(result)) return from(result).pipe(mergeMap(completionOf));
  return Symbol.asyncIterator in result ? from(result as AsyncIterable<unknown>) : EMPTY;
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}

/** Keeps the manager from committing ahead of a broker's transaction that is known to be doomed. */
function requireCommittable({ unit, name }: Scope): Observable<never> {
  return defer(() => {
    const error = unit?.rollbackOnly ? markedRollbackOnly(name, unit.rollbackOnly) : unit?.commitBlocker();
    if (error) throw error;
    return EMPTY;
  });
}

function askedForRollback({ name }: Scope): Error {
  return new UnexpectedRollbackError(
    "A message's handler called setRollbackOnly(), which counts as a failed attempt.",
    { transactionName: name },
  );
}

function appliedInPart(transactionName: string | undefined, cause: unknown): Error {
  return new PartialCommitError(
    "A message's manager has committed, and then the broker's transaction rolled back, so nothing was sent. The " +
      `message is dead-lettered rather than applied again. The broker's transaction failed with ${summarise(cause)}`,
    { transactionName, cause },
  );
}
