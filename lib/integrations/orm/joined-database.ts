import { defer, lastValueFrom } from 'rxjs';
import type { SqlFamily } from '../../adapters/sql/sql-connection';
import { IS_MIGRATING } from '../../adapters/stand-in/migration';
import type { AdapterProfile } from '../../adapters/stand-in/request';
import { joiningAdapter, routerOf } from '../../core/connection/router';
import { currentContext, runIn } from '../../core/context/context';
import { openScope, type ScopeRequest } from '../../core/manager/propagation';
import { refuseObservable, withOptions } from '../../core/manager/reactive-transaction-manager';
import { runScope } from '../../core/manager/scope-run';
import type { TransactionOptions } from '../../core/options/options';
import { MAY_AUTOCOMMIT } from '../../core/statement/statement-target';
import { bindingFor } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';
import { OrmTransaction } from './orm-transaction';

/** What an ORM's own transaction can ask for. */
export type OrmTransactionOptions = Pick<TransactionOptions, 'isolation' | 'readOnly' | 'timeout'>;

/** The database of one ORM and the manager that it has joined: all that an integration needs from the library. */
export class JoinedDatabase {
  readonly profile: AdapterProfile<unknown>;
  /** The adapter's `db.pool`. With mysql2 it has the callback style. */
  readonly pool: object;
  readonly #base: ScopeRequest;

  constructor(profile: AdapterProfile<unknown>, pool: object, base: ScopeRequest) {
    this.profile = profile;
    this.pool = pool;
    this.#base = base;
  }

  get family(): SqlFamily {
    return this.profile.family;
  }

  /** Whether the ORM is on the pool of a `RoutingAdapter`, where what it keeps between calls would cross tenants. */
  get isRouted(): boolean {
    return routerOf(this.profile.adapter) !== undefined;
  }

  /**
   * The scope that the caller's statements go to, or `undefined` where they autocommit. If it has ended, they are
   * refused. Its `unit` is the same for all work that may share a batch, and its `owner` for a whole attempt.
   */
  get currentScope(): Scope | undefined {
    const context = currentContext();
    const scope = bindingFor(context, joiningAdapter(this.profile.adapter, context))?.scope;
    return scope?.unit && (scope.acceptingScope ?? scope);
  }

  /** Whether the caller is inside `migrate()` and in no scope, where the ORM's transactions are left to the ORM. */
  get isMigrating(): boolean {
    return currentContext().get(IS_MIGRATING) && !this.currentScope;
  }

  /** Runs the callback of an ORM's transaction in a `'NESTED'` scope, which is current inside it. */
  async transaction<T>(
    options: OrmTransactionOptions,
    work: (transaction: OrmTransaction) => PromiseLike<T> | T,
  ): Promise<T> {
    const request = this.#requestFor(options);
    const running = runScope(request, (scope) =>
      defer(async () => {
        const transaction = new OrmTransaction(this.profile, scope, options.readOnly === true);
        const result = refuseObservable(await work(transaction));
        transaction.finishWork();
        return result;
      }),
    );
    // There is no value if the callback ended the transaction by hand.
    return lastValueFrom(running, { defaultValue: undefined as T });
  }

  /** Opens a `'NESTED'` scope for an ORM's transaction that has no callback. It is current only in its `run()`. */
  async begin(options: OrmTransactionOptions): Promise<OrmTransaction> {
    const scope = openScope(this.#requestFor(options), currentContext());
    if (scope.ready) {
      await scope.ready;
      if (!scope.isOpen) throw (await scope.ended).failure?.error;
    }
    return new OrmTransaction(this.profile, scope, options.readOnly === true);
  }

  /**
   * Calls `action`, a migration or a schema sync, so that its own transactions are as on the driver's pool.
   * `requireTransaction` does not hold for it.
   */
  migrate<T>(action: () => T): T {
    return runIn(currentContext().with(IS_MIGRATING, true).with(MAY_AUTOCOMMIT, true), action);
  }

  #requestFor(options: OrmTransactionOptions): ScopeRequest {
    // A savepoint has the whole transaction to itself, so it must be current for every member of that
    // transaction's adapter, whichever manager the ORM joined.
    const adapter = this.currentScope?.owner.adapter ?? this.#base.adapter;
    // To an ORM, throwing is the way to roll back, so the manager's rules must not commit after an error.
    return withOptions({ ...this.#base, adapter }, { ...options, propagation: 'NESTED', noRollbackFor: [] });
  }
}
