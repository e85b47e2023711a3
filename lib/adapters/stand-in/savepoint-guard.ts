import { joiningAdapter } from '../../core/connection/router';
import type { Context } from '../../core/context/context';
import { runStatement } from '../../core/statement/statement';
import type { AtomicUnit } from '../../core/transaction/atomic-unit';
import { bindingFor } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';
import type { Intent } from '../sql/intent';
import { goesToTestTransaction } from './in-test-transaction';
import type { AdapterProfile, SavepointRules } from './request';

const guards = new WeakMap<AtomicUnit, SavepointGuard>();

/**
 * Makes an ORM's transaction that is only a savepoint behave as the real one that the ORM takes it for: READ ONLY
 * holds, and local settings end with it.
 */
export class SavepointGuard {
  readonly #profile: AdapterProfile<unknown>;
  readonly #scope: Scope;
  readonly #rules: SavepointRules;
  /** Where the rules' own statements go: beside the statement that they are about. */
  #context: Context;

  /** Guards `scope`, unless it is a real transaction. Call it before the scope's first statement. */
  static ifNeeded(
    profile: AdapterProfile<unknown>,
    scope: Scope,
    isReadOnly: boolean,
  ): SavepointGuard | undefined {
    const { unit } = scope;
    const isNested = scope.role === 'nested';
    if (!unit || !(isNested || goesToTestTransaction(profile.adapter))) return undefined;
    const isWritable = !isNested || !unit.transaction.definition.readOnly;
    const guard = new SavepointGuard(profile, scope, isWritable && isReadOnly);
    guards.set(unit, guard);
    return guard;
  }

  /** Shows a statement to the guards of the savepoints that it runs in. Throws if one refuses it. */
  static admit(profile: AdapterProfile<unknown>, context: Context, sql: string, intent: Intent): void {
    const innermost = bindingFor(context, joiningAdapter(profile.adapter, context))?.scope?.acceptingScope
      ?.unit;
    for (let unit = innermost; unit; unit = unit.parent) {
      const guard = guards.get(unit);
      if (!guard || guard.#profile !== profile) continue;
      guard.#context = context;
      guard.#rules.admit(sql, intent);
    }
  }

  private constructor(profile: AdapterProfile<unknown>, scope: Scope, isReadOnly: boolean) {
    this.#profile = profile;
    this.#scope = scope;
    this.#context = scope.context;
    this.#rules = profile.savepointRules((operation) => this.#enqueue(operation), isReadOnly);
  }

  /** Call it when the scope's work is done, before its commit. */
  beforeCommit(): void {
    if (!this.#scope.isOpen) return;
    this.#context = this.#scope.context;
    this.#rules.beforeCommit();
  }

  #enqueue(operation: (connection: never) => Promise<unknown>): void {
    const adapter = joiningAdapter(this.#profile.adapter, this.#context);
    const scope = bindingFor(this.#context, adapter)?.scope;
    const fail = (error: unknown): void => scope?.rollback({ error });
    // A failed operation must fail the scope before it leaves the queue, because the commit waits only for
    // the queue.
    runStatement(adapter, (connection) => operation(connection as never).catch(fail), this.#context).catch(
      fail,
    );
  }
}
