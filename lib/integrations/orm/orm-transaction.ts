import type { AdapterProfile } from '../../adapters/stand-in/request';
import { joiningAdapter } from '../../core/connection/router';
import { currentContext, runIn } from '../../core/context/context';
import { isInside } from '../../core/transaction/atomic-unit';
import { bindingFor, bindScope } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';
import type { Transaction } from '../../core/transaction/transaction';
import { TransactionHandle } from '../../core/transaction/transaction-handle';
import { SavepointGuard } from '../../adapters/stand-in/savepoint-guard';

/** The methods of a driver's pool or connection that send a statement. */
const SENDS: readonly PropertyKey[] = ['query', 'execute'];

/**
 * Calls `action` in `scope`. A caller that is in it already stays where it is: it may be in an inner savepoint, which
 * a statement out here would wait for.
 */
export function runInScope<T>({ adapter }: AdapterProfile<unknown>, scope: Scope, action: () => T): T {
  const context = currentContext();
  const callers = bindingFor(context, joiningAdapter(adapter, context))?.scope?.acceptingScope?.unit;
  const isIn = callers !== undefined && scope.isOpen && isInside(callers, scope.unit);
  return isIn ? action() : runIn(bindScope(scope, context), action);
}

/** The scope behind a transaction that was asked of an ORM. */
export class OrmTransaction {
  readonly scope: Scope;
  readonly #profile: AdapterProfile<unknown>;
  readonly #guard: SavepointGuard | undefined;

  constructor(profile: AdapterProfile<unknown>, scope: Scope, isReadOnly: boolean) {
    this.scope = scope;
    this.#profile = profile;
    this.#guard = SavepointGuard.ifNeeded(profile, scope, isReadOnly);
  }

  /** For hooks, which tell the outcome of the real transaction. */
  get handle(): Transaction {
    return TransactionHandle.of(this.scope);
  }

  /** Calls `action` in this transaction, as a statement on the ORM's handle for it must run. */
  run<T>(action: () => T): T {
    return runInScope(this.#profile, this.scope, action);
  }

  /** `db.pool` or one of its connections, with each statement sent through `run`. */
  bind<Queryable extends object>(queryable: Queryable): Queryable {
    return new Proxy(queryable, {
      get: (target, key): unknown => {
        const member: unknown = Reflect.get(target, key);
        if (typeof member !== 'function' || key === 'constructor') return member;
        const call = (...args: unknown[]): unknown => Reflect.apply(member, target, args);
        return SENDS.includes(key) ? (...args: unknown[]) => this.run(() => call(...args)) : call;
      },
    });
  }

  /** Adds what must follow the transaction's own statements. */
  finishWork(): void {
    this.#guard?.beforeCommit();
  }

  /** Rejects if the work was rolled back by anything but `rollback()` or `setRollbackOnly()`. */
  async commit(): Promise<void> {
    this.finishWork();
    this.scope.commit();
    const { failure } = await this.scope.ended;
    if (failure) throw failure.error;
  }

  /** Does nothing after the end, since ORMs roll back after a commit that failed. */
  async rollback(): Promise<void> {
    const wasOpen = this.scope.isOpen;
    this.scope.rollback(undefined);
    const { outcome, failure } = await this.scope.ended;
    if (wasOpen && outcome === 'unknown') throw failure?.error;
  }
}
