import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { defaultIfEmpty, ignoreElements, lastValueFrom, type Observable, tap } from 'rxjs';
import type { AdapterOptions, TransactionAdapter } from '../../core/adapter/adapter';
import { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { transactional } from '../../core/operators/transactional';
import type { TransactionOptions } from '../../core/options/options';
import type { Outcome } from '../../core/transaction/scope-result';
import type { ConformanceSubject } from './subject';

const POLL_INTERVAL = 5;
const POLL_LIMIT = 10_000;

/** One rule that an adapter must keep. */
export interface Rule {
  readonly name: string;
  readonly options?: AdapterOptions & { readonly poolSize?: number };
  /** The optional member of the subject that it uses. */
  readonly needs?: 'read' | 'fail' | 'failAtCommit' | 'sleep' | 'kill' | 'crash';
  check(fixture: Fixture): Promise<void>;
}

/** The adapter, manager and store that one rule is checked with. */
export class Fixture {
  /** The optional members are there for a rule that names them in `needs`. */
  readonly subject: Required<ConformanceSubject>;
  readonly adapter: TransactionAdapter;
  readonly manager: ReactiveTransactionManager;
  /** What `onError` received. */
  readonly reported: unknown[] = [];

  constructor(subject: ConformanceSubject, adapter: TransactionAdapter) {
    this.subject = subject as Required<ConformanceSubject>;
    this.adapter = adapter;
    this.manager = new ReactiveTransactionManager(adapter, { onError: (error) => this.reported.push(error) });
  }

  write(id: number): Observable<unknown> {
    return this.subject.write(this.adapter, id);
  }

  scope<T>(source: Observable<T>, options?: TransactionOptions): Observable<T> {
    return source.pipe(transactional(this.manager, options));
  }

  async assertCommitted(expected: readonly number[]): Promise<void> {
    const actual = sorted(await this.subject.committed());
    assert.deepEqual(
      actual,
      expected,
      `Another connection sees [${actual.join()}], not [${expected.join()}].`,
    );
  }
}

export const FAILURE: Error = new Error('A failure that the conformance suite threw on purpose.');

export async function completion(source: Observable<unknown>): Promise<void> {
  await lastValueFrom(source.pipe(ignoreElements(), defaultIfEmpty(undefined)));
}

/** The error of a source that must fail and emit nothing. */
export async function errorOf(source: Observable<unknown>): Promise<unknown> {
  let values = 0;
  const result = await completion(source.pipe(tap(() => values++))).then(
    () => undefined,
    (error: unknown) => ({ error }),
  );
  assert.ok(result, 'The Observable completed, and should have failed.');
  assert.equal(values, 0, 'The Observable emitted a value before it failed.');
  return result.error;
}

export async function assertFails(
  source: Observable<unknown>,
  type: abstract new (...args: never[]) => Error,
): Promise<void> {
  const error = await errorOf(source);
  if (!(error instanceof type))
    throw new Error(`The Observable failed, but not with ${type.name}.`, { cause: error });
}

/** Runs `source` in a transaction that may end either way, as long as the subscriber is told the same as the hooks. */
export async function outcomeOf(
  { manager }: Fixture,
  source: Observable<unknown>,
): Promise<{ outcome?: Outcome; error?: unknown }> {
  const result: { outcome?: Outcome; error?: unknown } = {};
  const work$ = manager.execute((transaction) => {
    transaction.afterCompletion((outcome) => (result.outcome = outcome));
    return source;
  });
  await completion(work$).catch((error: unknown) => (result.error = error));
  assert.equal(
    result.outcome,
    'error' in result ? 'rolled-back' : 'committed',
    'The afterCompletion hook and the subscriber were told different outcomes, or an unknown one.',
  );
  return result;
}

/** Polls until `holds`, for a state of the server that sends no event. */
export async function until(what: string, holds: () => PromiseLike<boolean> | boolean): Promise<void> {
  const deadline = performance.now() + POLL_LIMIT;
  while (!(await holds())) {
    assert.ok(performance.now() < deadline, `Gave up waiting until ${what}.`);
    await sleep(POLL_INTERVAL);
  }
}

export function sorted(ids: readonly number[]): number[] {
  return ids.toSorted((a, b) => a - b);
}

export function upTo(count: number): number[] {
  return Array.from({ length: count }, (_, index) => index + 1);
}
