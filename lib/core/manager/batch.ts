import type { Observable, ObservedValueOf, Observer, Subscriber, TeardownLogic } from 'rxjs';
import type { TransactionAdapter } from '../adapter/adapter';
import type { BatchConnection } from '../adapter/batch-connection';
import { UNMANAGED } from '../connection/supervisor';
import type { Context } from '../context/context';
import { contextOf, observerFor, subscribeIn } from '../context/subscribers';
import { invalid } from '../options/checks';
import { DEFAULT_OPTIONS } from '../options/resolve-options';
import { Batch, BatchRun } from '../statement/batch-run';
import { markBatchIndex } from '../statement/batch-index';
import { Batchable, LateBatchable } from '../statement/batchable';
import { checkAutocommit } from '../statement/statement-target';
import { bindingFor } from '../transaction/bindings';
import { ColdObservable } from '../transaction/cold-observable';
import type { Scope } from '../transaction/scope';
import type { ScopeTask } from '../transaction/scope-tasks';
import { runScope } from './scope-run';

/** The results of a `batch()`: what each of its statements would emit, in their order. */
export type BatchResults<Statements extends readonly Observable<unknown>[]> = {
  -readonly [Index in keyof Statements]: ObservedValueOf<Statements[Index]>;
};

/** Says why a statement may not be in a batch, as the end of "Statement 2 of batch() …", or gives nothing. */
export type Objection<Statement> = (statement: Statement) => string | undefined;

/** The shared part of every adapter's `batch()`. Throws a `TypeError` if a statement cannot be in one. */
export function batch<Statement, Results>(
  adapter: TransactionAdapter<BatchConnection<Statement>>,
  observables: readonly Observable<unknown>[],
  objectTo?: Objection<Statement>,
): Observable<Results> {
  const members = batchablesOf<Statement | LateBatchable<unknown>>(adapter, observables);
  const statements = members.map(({ statement }, index) => {
    const objection = statement instanceof LateBatchable ? undefined : objectTo?.(statement);
    if (objection) throw new TypeError(`Statement ${index} of batch() ${objection}`);
    return statement;
  });

  const start = (subscriber: Subscriber<unknown[]>, owner: Scope | undefined): TeardownLogic => {
    if (subscriber.closed) return undefined;
    for (const member of members) ColdObservable.dismiss(member);
    const context = contextOf(subscriber);
    const scope = bindingFor(context, adapter)?.scope;
    if (statements.length === 0) {
      subscriber.next([]);
      subscriber.complete();
    } else if (scope?.unit) {
      const run = withLateStatements(statements, subscriber, context);
      return new BatchRun(adapter, run.statements, run.observer, context, owner);
    } else {
      subscribeIn(context, inOwnTransaction(adapter, self, context), subscriber, observerFor(subscriber));
    }
    return undefined;
  };
  const self: Observable<unknown[]> = new Batch(start);
  return self as Observable<Results>;
}

/** Checks that each of `observables` comes straight from `adapter`. */
export function batchablesOf<Statement>(
  adapter: TransactionAdapter,
  observables: unknown,
): Batchable<unknown, Statement>[] {
  if (!Array.isArray(observables)) throw invalid('argument of batch()', observables, 'an array');
  // Unlike map() and every(), findIndex() visits the holes of an array.
  const index = observables.findIndex(
    (member) => !(member instanceof Batchable && member.adapter === adapter),
  );
  if (index < 0) return observables.slice() as Batchable<unknown, Statement>[];
  throw new TypeError(
    `Statement ${index} of batch() ` +
      (observables[index] instanceof Batchable
        ? 'belongs to another adapter. Make it with the adapter whose batch() you call.'
        : "is not an Observable straight from this adapter's query(). Put operators after the batch."),
  );
}

/** Makes the statements that depend on the transaction, and an observer that puts their results in place. */
function withLateStatements<Statement>(
  given: readonly (Statement | LateBatchable<unknown>)[],
  observer: Observer<unknown[]>,
  context: Context,
): { statements: readonly Statement[]; observer: Observer<unknown[]> } {
  if (!given.some((statement) => statement instanceof LateBatchable))
    return { statements: given as readonly Statement[], observer };
  const known = new Map<number, unknown>();
  const statements = given.map((statement, index) => {
    if (!(statement instanceof LateBatchable)) return statement;
    try {
      const { query, result } = statement.make(context);
      known.set(index, result);
      if (!(query instanceof Batchable)) throw new TypeError("This adapter's query() cannot be in a batch.");
      return query.statement as Statement;
    } catch (error) {
      throw markBatchIndex(error, index);
    }
  });
  return {
    statements,
    observer: {
      next: (results) =>
        observer.next(results.map((result, index) => (known.has(index) ? known.get(index) : result))),
      error: (error: unknown) => observer.error(error),
      complete: () => observer.complete(),
    },
  };
}

function inOwnTransaction<T>(
  adapter: TransactionAdapter,
  source: Observable<T>,
  context: Context,
): Observable<T> {
  const around = bindingFor(context, adapter)?.scope?.acceptingScope;
  checkAutocommit(adapter, around?.name, context);
  const supervisor = around?.supervisor ?? UNMANAGED;
  const options = around?.name === undefined ? DEFAULT_OPTIONS : { ...DEFAULT_OPTIONS, name: around.name };
  return runScope({ adapter, supervisor, options, own: {} }, (scope) => {
    if (around) stopWith(around, scope);
    return source;
  });
}

/** A scope with no transaction stops its statements when it times out, and a batch is one of them. */
function stopWith(around: Scope, own: Scope): void {
  const task: ScopeTask = {
    terminate(closed, reason) {
      own.abort(reason ? reason.error : closed());
      return own.ended;
    },
  };
  around.addTask(task);
  void own.ended.then(() => around.removeTask(task));
}
