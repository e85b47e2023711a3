import { Subscription } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import type { OpenEntry } from '../connection/open-list';
import type { Supervisor } from '../connection/supervisor';
import { Context, runIn } from '../context/context';
import type { Failure } from '../errors';
import type { ResolvedOptions } from '../options/options';
import { cleanUp } from '../timing/deadline';
import { runAfterHooks } from './after-hooks';
import { neverSubscribed } from './await-check';
import { bindScope } from './bind';
import { Hooks } from './hooks';
import type { NextAttempt } from './next-attempt';
import type { FinalBatch } from './physical-transaction';
import { type ScopeTask, ScopeTasks } from './scope-tasks';
import { childStillOpen, markedRollbackOnly, scopeClosed, unsubscribed } from './scope-errors';
import { ScopeLimits } from './scope-limits';
import type { Transaction } from './transaction';
import type { AtomicUnit } from './atomic-unit';
import { COMMITTED, type ScopeResult, type Outcome } from './scope-result';

/**
 * ```text
 * active ──▶ preparing ──▶ draining ──▶ committing ──▶ committed, rolled-back or unknown
 *    └───────────┴────────────┴───────▶ rolling-back ─▶ rolled-back or unknown
 * ```
 * In `preparing`, the scope waits for `use()` callbacks and runs its before-hooks, and still takes work.
 * In `draining`, it waits for the work that it has taken.
 * With nothing to prepare or drain, `commitWith()` goes from `active` straight to `committing`.
 */
type State = 'active' | 'preparing' | 'draining' | 'committing' | 'rolling-back' | Outcome;

/** Whether a scope owns a transaction, owns a savepoint, joins another's unit, or has no transaction. */
export type Role = 'owner' | 'nested' | 'joined' | 'none';

interface ScopeSetup {
  readonly role: Role;
  readonly adapter: TransactionAdapter;
  readonly options: ResolvedOptions;
  readonly supervisor: Supervisor;
  readonly outer: Context;
  /** The scope that this one joins or nests in. */
  readonly parent?: Scope;
  readonly unit?: AtomicUnit;
}

/** The life of one `transactional()` subscription, one `run()` call or one manual transaction. */
export class Scope implements ScopeTask {
  readonly role: Role;
  readonly adapter: TransactionAdapter;
  readonly options: ResolvedOptions;
  readonly name: string | undefined;
  readonly parent: Scope | undefined;
  readonly unit: AtomicUnit | undefined;
  readonly hooks: Hooks;
  readonly limits: ScopeLimits;
  /** What stops when the scope ends, or starts to roll back: its source and its running hooks. */
  readonly teardown: Subscription = new Subscription();
  /** Resolves once the connection is back and the after-hooks have run. Never rejects. */
  readonly ended: Promise<ScopeResult>;
  /** The context of the work inside. */
  context: Context;
  handle: Transaction | undefined;
  /** Set if the scope's work must wait, and start only if the scope is still open then. Never rejects. */
  ready: Promise<void> | undefined;
  /** Set if the `retry` option allows another attempt after this one. */
  nextAttempt: NextAttempt | undefined;
  /** Set when the database has had its last word, before the after-hooks. */
  outcome: Outcome | undefined;
  /** The scope's own `setRollbackOnly()`, which ends it without an error. */
  wantsRollback = false;
  readonly supervisor: Supervisor;
  readonly #tasks = new ScopeTasks();
  readonly #listed: OpenEntry | undefined;
  #state: State = 'active';
  #failure: Failure | undefined;
  #resolveEnded!: (result: ScopeResult) => void;

  constructor({ role, adapter, options, supervisor, outer, parent, unit }: ScopeSetup) {
    this.role = role;
    this.adapter = adapter;
    this.options = options;
    this.name = options.name ?? parent?.name;
    this.parent = parent;
    this.unit = unit;
    this.supervisor = supervisor;
    this.hooks = parent?.hooks ?? new Hooks(supervisor, this.name);
    this.context = bindScope(this, outer);
    // A promise keeps the context it was made in, and this one would chain each scope to the one before it.
    this.ended = runIn(Context.EMPTY, () => new Promise((resolve) => (this.#resolveEnded = resolve)));
    this.limits = new ScopeLimits(options, this.name, (reason) => this.abort(reason));
    parent?.addTask(this);
    if (role !== 'owner') return;
    supervisor.hold();
    this.#listed = supervisor.transactions.add(this);
  }

  /** The scope can still be rolled back. */
  get isOpen(): boolean {
    return this.#state === 'active' || this.#state === 'preparing' || this.#state === 'draining';
  }

  get openScope(): this | undefined {
    return this.isOpen ? this : undefined;
  }

  /** The scope takes no more work, and is committed or on its way there. */
  get isCommitting(): boolean {
    return this.#state === 'draining' || this.#state === 'committing' || this.#state === 'committed';
  }

  /** The scope's own work is done, or has failed. */
  get isEnding(): boolean {
    return this.#state !== 'active';
  }

  get isRolledBack(): boolean {
    return this.#state === 'rolling-back' || this.#state === 'rolled-back';
  }

  /** The scope that began the transaction. */
  get owner(): Scope {
    return this.parent?.owner ?? this;
  }

  /** This scope or, once it has committed inside another, the outer scope that took its work over. */
  get effectiveScope(): Scope {
    return this.#state === 'committed' && this.parent ? this.parent.effectiveScope : this;
  }

  /** The scope that takes work issued in this one, if any still does. */
  get acceptingScope(): Scope | undefined {
    const { effectiveScope } = this;
    return effectiveScope.#state === 'active' || effectiveScope.#state === 'preparing'
      ? effectiveScope
      : undefined;
  }

  /** Like `acceptingScope`, but throws `TransactionClosedError` if there is none. */
  requireAcceptingScope(): Scope {
    const { acceptingScope } = this;
    if (!acceptingScope) throw scopeClosed(this.name, this.effectiveScope.#failure);
    return acceptingScope;
  }

  addTask(task: ScopeTask): void {
    this.effectiveScope.#tasks.add(task);
  }

  removeTask(task: ScopeTask): void {
    this.effectiveScope.#tasks.delete(task);
  }

  /** Commits the scope, or rolls it back if it cannot commit. The result comes through `ended`. */
  commit(): void {
    if (this.#state === 'active') void this.#commit();
  }

  /**
   * Whether COMMIT may follow at once the statement that is about to be sent on `connection`. That statement must
   * be the only work in the scope, with nothing to run or to refuse after it.
   */
  canCommitWithStatement(connection: AdapterConnection): boolean {
    const { unit } = this;
    if (this.#state !== 'active' || this.#tasks.size !== 1 || this.hooks.runBeforeCommit) return false;
    if (unit?.transaction.session.connection !== connection || unit.awaits) return false;
    return !this.wantsRollback && !unit.rollbackOnly && !connection.trouble && !this.limits.isOverdue;
  }

  /** Sends `batch` and COMMIT together. Call it in the tick in which `canCommitWithStatement` allowed that. */
  commitWith(batch: FinalBatch): void {
    this.#state = 'committing';
    this.unit?.transaction.commitWith(batch, (result) => void this.#end(result));
  }

  /** Rolls the scope back because its own work failed or asked for that. */
  rollback(failure: Failure | undefined): void {
    if (this.isOpen) void this.#rollBack(failure, undefined);
  }

  /**
   * Rolls the scope back for an outside reason: a timeout, a signal, an unsubscription or a lost connection.
   */
  abort(reason: unknown): void {
    if (this.isOpen) void this.#rollBack({ error: reason }, { error: reason });
    else if (this.#state === 'committing') this.unit?.transaction.limitCommit(reason);
  }

  /** Aborts because the subscriber has left. */
  cancel(): void {
    if (this.isOpen || this.#state === 'committing') this.abort(unsubscribed());
  }

  terminate(closed: () => Error, reason: Failure | undefined): Promise<unknown> | undefined {
    if (this.isOpen) this.abort(reason ? reason.error : closed());
    return undefined;
  }

  async #commit(): Promise<void> {
    this.#state = 'preparing';
    for (let step = this.#nextPreparation(); step; step = this.#nextPreparation()) await step;
    // A savepoint's changes are written inside it, so that a failure to write them undoes no more than it.
    if (this.ready && this.#checkCommit())
      await this.hooks
        .flushParticipants(this.context, false)
        .catch((error: unknown) => this.rollback({ error }));
    if (!this.#checkCommit()) return;

    const unit = this.#ownUnit;
    const error = unit && neverSubscribed(unit.awaits, unit.transaction.number, this.name);
    if (error) return this.#rollBack({ error }, undefined);
    this.#state = 'draining';
    for (let pending = unit?.pending(); pending; pending = unit?.pending()) {
      await pending;
      if (!this.#checkCommit()) return;
    }

    this.#state = 'committing';
    const result = unit?.commit() ?? COMMITTED;
    void this.#end(result instanceof Promise ? await result : result);
  }

  /**
   * Callbacks can add hooks and hooks can start callbacks, so the commit calls this until neither is left.
   */
  #nextPreparation(): Promise<unknown> | undefined {
    const runningCallback = this.isOpen && this.#ownUnit && this.#tasks.runningCallback;
    if (runningCallback) return runningCallback;
    if (!this.#hasHooks || !this.#checkCommit()) return undefined;
    return this.hooks
      .nextBeforePhase(this.context, this.unit, this.teardown)
      ?.catch((error: unknown) => this.rollback({ error }));
  }

  /** Starts the rollback if anything now stands against the commit. Returns whether the commit goes on. */
  #checkCommit(): boolean {
    this.limits.check();
    if (!this.isOpen) return false;
    const error = this.wantsRollback ? undefined : this.#reasonNotToCommit();
    if (error || this.wantsRollback) this.rollback(error && { error });
    return !error && !this.wantsRollback;
  }

  #reasonNotToCommit(): Error | undefined {
    // A rollback around this scope has begun, and is about to terminate it.
    if (this.parent && (this.parent.effectiveScope.isRolledBack || this.unit?.isUndone))
      return scopeClosed(this.name, undefined);
    const unit = this.#ownUnit;
    if (!unit) return undefined;
    if (unit.rollbackOnly) return markedRollbackOnly(this.name, unit.rollbackOnly);
    const child = this.#tasks.openScope;
    if (child) return childStillOpen(this.name, child.name);
    return unit.commitBlocker();
  }

  async #rollBack(failure: Failure | undefined, reason: Failure | undefined): Promise<void> {
    // By the first await, all the work of this scope has been stopped.
    this.#state = 'rolling-back';
    this.#failure = failure;
    if (this.#ownUnit) this.#ownUnit.beginRollback();
    else if (this.unit) this.unit.rollbackOnly ??= { by: 'scope', scopeName: this.name, failure };
    this.supervisor.hold();
    this.#stop();
    const closed = (): Error => scopeClosed(this.name, failure);
    const windingDown = this.#tasks.terminateAll(closed, reason);
    if (reason) runIn(this.context, () => this.limits.abortSignal(reason.error));

    if (this.#hasHooks) windingDown.push(this.#beforeRollback());
    if (windingDown.length > 0) await Promise.all(windingDown);
    await this.#end((await this.#ownUnit?.rollback(failure)) ?? { outcome: 'rolled-back', failure });
    this.supervisor.release();
  }

  /** A hook that hangs must not keep a doomed transaction's locks. */
  #beforeRollback(): Promise<void> {
    const hooks = this.hooks.beforeCompletion(this.context, new Subscription());
    return cleanUp('The hook', hooks).catch((error: unknown) =>
      this.#report(error, 'a beforeCompletion hook'),
    );
  }

  #end(result: ScopeResult): Promise<void> | undefined {
    const { context, parent } = this;
    this.#state = this.outcome = result.outcome;
    this.#failure = result.failure;
    this.context = Context.EMPTY;
    this.limits.clear();
    this.#stop();
    parent?.removeTask(this);
    if (this.#listed) this.supervisor.transactions.remove(this.#listed);
    if (result.outcome === 'committed') for (const task of this.#tasks) parent?.addTask(task);
    this.#tasks.clear();

    if (this.#hasHooks) {
      for (const participant of this.hooks.participants) participant.end(result.outcome === 'committed');
      return runAfterHooks(this, context, result).then(() => this.#finish(result));
    }
    this.#finish(result);
    return undefined;
  }

  #finish(result: ScopeResult): void {
    this.#resolveEnded(result);
    if (this.role === 'owner') this.supervisor.release();
  }

  /** Joined and nested scopes leave their hooks to the owner. */
  get #hasHooks(): boolean {
    return !this.parent && !this.hooks.isEmpty;
  }

  get #ownUnit(): AtomicUnit | undefined {
    return this.role === 'joined' ? undefined : this.unit;
  }

  #stop(): void {
    try {
      this.teardown.unsubscribe();
    } catch (error) {
      this.#report(error, 'a teardown');
    }
  }

  #report(error: unknown, during: string): void {
    this.supervisor.report(error, during, this.name);
  }
}
