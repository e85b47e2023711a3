import { UNMANAGED } from '../../core/connection/supervisor';
import { joiningAdapter } from '../../core/connection/router';
import type { Context } from '../../core/context/context';
import type { Failure } from '../../core/errors';
import { openScope } from '../../core/manager/propagation';
import { reportUnknownOutcome } from '../../core/manager/report-unheard';
import { DEFAULT_OPTIONS, resolveOptions } from '../../core/options/resolve-options';
import type { Modes } from '../sql/intent';
import { bindingFor, enclosingSessions } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';
import type { AdapterProfile } from './request';
import { SavepointGuard } from './savepoint-guard';
import { released } from './stand-in-errors';

/**
 * The transaction that an ORM begins on a connection from `db.pool`. Its BEGIN is never sent. A scope is
 * opened instead, which is a savepoint if the caller is in a transaction already.
 */
export class EmulatedTransaction {
  readonly isNested: boolean;
  readonly #profile: AdapterProfile<unknown>;
  readonly #outer: Context;
  #modes: Modes;
  /** A scope forgets its context when it ends, and a late statement must still find it closed. */
  #opened: { readonly scope: Scope; readonly context: Context } | undefined;
  #refusal: Failure | undefined;
  #guard: SavepointGuard | undefined;
  #isUsed = false;

  constructor(profile: AdapterProfile<unknown>, outer: Context, isNested: boolean, modes: Modes) {
    this.#profile = profile;
    this.#outer = outer;
    this.isNested = isNested;
    this.#modes = modes;
  }

  /** Whether the transaction has had a statement, after which its modes are fixed. */
  get isUsed(): boolean {
    return this.#isUsed;
  }

  /** A statement has failed, and only a rollback can follow. */
  get hasFailed(): boolean {
    return this.#opened?.scope.unit?.commitBlocker() !== undefined;
  }

  /**
   * Takes the modes of a BEGIN or SET TRANSACTION. A nested scope opens now, because only it can be refused.
   * An outermost scope opens at its first statement, when its modes are final.
   */
  begin(modes: Modes = {}): void {
    if (this.#refusal) throw this.#refusal.error;
    this.#modes = { ...this.#modes, ...modes };
    if (!this.isNested) return;
    this.#opened?.scope.commit();
    this.#opened = undefined;
    this.#open();
  }

  /**
   * Whether this is an open savepoint, and `context` belongs to another transaction that was not started
   * inside this one.
   */
  isForeign(context: Context): boolean {
    const scope = this.#opened?.scope;
    if (!this.isNested || !scope?.isOpen || !scope.unit) return false;
    const hasTransaction =
      bindingFor(context, joiningAdapter(this.#profile.adapter, context))?.scope?.unit !== undefined;
    return hasTransaction && !enclosingSessions(context).includes(scope.unit.transaction.session);
  }

  /** Returns the context for the transaction's next statement. Throws if the transaction was refused. */
  enter(): Context {
    const { scope, context } = this.#open();
    if (!this.#isUsed)
      this.#guard = SavepointGuard.ifNeeded(this.#profile, scope, this.#modes.readOnly === true);
    this.#isUsed = true;
    return context;
  }

  async commit(): Promise<void> {
    const { scope } = this.#open();
    this.#guard?.beforeCommit();
    scope.commit();
    const { failure } = await scope.ended;
    if (failure) throw failure.error;
  }

  async rollback(): Promise<void> {
    const ending = await this.#undo()?.ended;
    if (ending?.outcome === 'unknown') throw ending.failure?.error;
  }

  /** Rolls back when the connection is released, so that nobody waits for the outcome. */
  abandon(): void {
    const scope = this.#undo();
    void scope?.ended.then((ending) => reportUnknownOutcome(scope, ending));
  }

  #undo(): Scope | undefined {
    const scope = this.#opened?.scope;
    if (!scope) this.#refusal ??= { error: released() };
    scope?.rollback(undefined);
    return scope;
  }

  #open(): { readonly scope: Scope; readonly context: Context } {
    if (this.#refusal) throw this.#refusal.error;
    if (this.#opened) return this.#opened;
    const adapter = joiningAdapter(this.#profile.adapter, this.#outer);
    const supervisor = bindingFor(this.#outer, adapter)?.scope?.supervisor ?? UNMANAGED;
    try {
      const options = resolveOptions({ ...this.#modes, propagation: 'NESTED' }, DEFAULT_OPTIONS);
      const scope = openScope({ adapter, supervisor, ...options, isNeverCurrent: true }, this.#outer);
      return (this.#opened = { scope, context: scope.context });
    } catch (error) {
      this.#refusal = { error };
      throw error;
    }
  }
}
