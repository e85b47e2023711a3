import { noop } from 'rxjs';
import type { TransactionAdapter, TransactionDefinition } from '../../core/adapter/adapter';
import type { RoutedSession, Router } from '../../core/connection/router';
import type { SessionSetup } from '../../core/connection/session';
import type { Context, ContextKey } from '../../core/context/context';
import { checkAutocommit } from '../../core/statement/statement-target';
import type { AtomicUnit } from '../../core/transaction/atomic-unit';
import { bindingFor, innermostScope, memberHasTransaction } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';
import { MemberSession } from './member-session';
import { ReplicaRotation } from './replica-rotation';
import { changedKey, insideMembersTransaction, unknownKey } from './routing-errors';
import type { RoutingSettings, Target } from './routing-options';
import type { TargetRegistry } from './target-registry';
import type { Tenant } from './tenant';

/** Where a statement goes: to `member` now, or wherever it is sent once `lookup` has resolved. */
export interface Placement {
  readonly member: TransactionAdapter;
  readonly lookup: Promise<unknown> | undefined;
  /** Unset in a routed transaction, which holds its tenant by itself. */
  readonly tenant?: Tenant;
}

/** Chooses a member by the key in a context, and keeps each transaction to the key that it began with. */
export class KeyRouter implements Router {
  readonly #adapter: TransactionAdapter;
  readonly #registry: TargetRegistry;
  readonly #rotation: ReplicaRotation;
  readonly #defaultKey: string | undefined;
  readonly #contextKey: ContextKey<string | undefined> = { fallback: undefined };
  /**
   * The key with which each transaction began. A scope drops its context when it ends, but late work must
   * still find the key.
   */
  readonly #begunWith = new WeakMap<TransactionDefinition, string | undefined>();

  constructor(adapter: TransactionAdapter, registry: TargetRegistry, settings: RoutingSettings) {
    this.#adapter = adapter;
    this.#registry = registry;
    this.#rotation = new ReplicaRotation(settings.replicaCooldown);
    this.#defaultKey = settings.defaultKey;
  }

  withKey(context: Context, key: string): Context {
    return context.with(this.#contextKey, key);
  }

  enter(outer: Context, dependsOnOuter: boolean, name: string | undefined): Context {
    const scope = this.#scopeIn(outer);
    if (dependsOnOuter && scope?.unit) {
      // A member's own manager may have opened another transaction or a savepoint in between.
      const innermost = bindingFor(outer, this.#memberOf(scope, scope.unit, outer))?.scope;
      if (innermost?.effectiveScope.unit !== scope.effectiveScope.unit) throw insideMembersTransaction(name);
    }
    const inherited = outer.get(this.#contextKey) === undefined ? this.#keyOf(scope) : undefined;
    return inherited === undefined ? outer : this.withKey(outer, inherited);
  }

  /** The manager has made this check too, but before the lookup ran, and without other routers' transactions. */
  checkOutsideMembers(outer: Context, name: string | undefined): Promise<void> | undefined {
    if (!innermostScope(outer)) return undefined;
    const key = this.keyIn(outer);
    const tenant = this.#registry.find(key, name);
    const check = (): void => this.#refuseInsideMembers(outer, targetOf(tenant, key, name).primary, name);
    if (!tenant.target) return tenant.lookup?.then(check);
    check();
    return undefined;
  }

  openSession(setup: SessionSetup, context: Context, definition?: TransactionDefinition): RoutedSession {
    const { name } = setup;
    const key = this.keyIn(context);
    const tenant = this.#registry.find(key, name);
    if (definition) this.#begunWith.set(definition, key);
    return new MemberSession({ ...setup, adapter: this.#adapter }, tenant, this.#rotation, () => {
      const target = targetOf(tenant, key, name);
      if (definition) return definition.readOnly ? this.#rotation.next(target) : target.primary;
      this.#refuseInsideMembers(context, target.primary, name);
      checkAutocommit(target.primary, name, context);
      return target.primary;
    });
  }

  memberFor(context: Context): TransactionAdapter {
    return this.place(context).member;
  }

  /** Work stays with the tenant that it has `awaited`, even if that has been evicted meanwhile. */
  place(context: Context, awaited?: Tenant): Placement {
    const scope = this.#scopeIn(context);
    if (scope?.unit) {
      const member = this.#memberOf(scope, scope.unit, context);
      return { member, lookup: scope.unit.transaction.session.lookup };
    }
    const key = this.keyIn(context);
    const tenant = awaited ?? this.#registry.find(key, scope?.name);
    const primary = tenant.target?.primary;
    if (!primary) {
      const lookup = tenant.lookup?.then(async () => {
        targetOf(tenant, key, scope?.name);
        // The answer can refuse the scope, whose statements must not autocommit then.
        await scope?.ready;
        if (scope?.ready && scope.isRolledBack) scope.requireAcceptingScope();
      });
      // Only some callers wait for this one.
      lookup?.catch(noop);
      return { member: this.#adapter, lookup, tenant };
    }
    // The statement may join the primary's own transaction, but must not autocommit inside another member's.
    if (!hasTransaction(context, primary) && memberHasTransaction(context, this.#adapter)) {
      throw insideMembersTransaction(scope?.name);
    }
    return { member: primary, lookup: undefined, tenant };
  }

  knownMemberIn(context: Context): TransactionAdapter | undefined {
    const unit = this.#scopeIn(context)?.unit;
    if (unit) return unit.transaction.session.adapter;
    try {
      return this.#registry.find(this.keyIn(context), undefined).target?.primary;
    } catch {
      // The statement that follows gets this error.
      return undefined;
    }
  }

  enclosingMember(context: Context): TransactionAdapter | undefined {
    if (this.#scopeIn(context)?.unit || !innermostScope(context)) return undefined;
    const primary = this.knownMemberIn(context);
    return primary && hasTransaction(context, primary) ? primary : undefined;
  }

  keyIn(context: Context): string | undefined {
    return context.get(this.#contextKey) ?? this.#keyOf(this.#scopeIn(context)) ?? this.#defaultKey;
  }

  #refuseInsideMembers(context: Context, primary: TransactionAdapter, name: string | undefined): void {
    if (hasTransaction(context, primary) || memberHasTransaction(context, this.#adapter))
      throw insideMembersTransaction(name);
  }

  #scopeIn(context: Context): Scope | undefined {
    return bindingFor(context, this.#adapter)?.scope;
  }

  /**
   * The key of `scope`. within(tx) brings a scope into a context but no key, and work there that opens no
   * transaction must still use the scope's key and not the default one.
   */
  #keyOf(scope: Scope | undefined): string | undefined {
    return scope?.unit
      ? this.#begunWith.get(scope.unit.transaction.definition)
      : scope?.context.get(this.#contextKey);
  }

  /**
   * The member that a routed transaction is on. Throws if `context` has another key, or another member's
   * transaction.
   */
  #memberOf({ name }: Scope, { transaction }: AtomicUnit, context: Context): TransactionAdapter {
    const asked = context.get(this.#contextKey);
    const own = this.#begunWith.get(transaction.definition);
    if (asked !== undefined && asked !== own) throw changedKey(own, asked, name);
    const member = transaction.session.adapter;
    const isBehindAnother =
      memberHasTransaction(context, this.#adapter) &&
      bindingFor(context, member) === bindingFor(context, this.#adapter);
    if (isBehindAnother) throw insideMembersTransaction(name);
    return member;
  }
}

/** The target of a tenant whose lookup has answered. */
function targetOf({ target }: Tenant, key: string | undefined, name: string | undefined): Target {
  if (!target) throw unknownKey(key ?? '', name);
  return target;
}

function hasTransaction(context: Context, member: TransactionAdapter): boolean {
  return bindingFor(context, member)?.scope?.unit !== undefined;
}
