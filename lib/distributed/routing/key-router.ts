import type { TransactionAdapter, TransactionDefinition } from '../../core/adapter/adapter';
import type { Router } from '../../core/adapter/router';
import type { Context, ContextKey } from '../../core/context/context';
import { bindingFor, innermostScope, memberHasTransaction } from '../../core/transaction/bindings';
import type { Scope } from '../../core/transaction/scope';
import type { AtomicUnit } from '../../core/transaction/atomic-unit';
import type { TargetRegistry } from './target-registry';
import { changedKey, insideMembersTransaction } from './routing-errors';

/** Chooses a member by the key in a context, and keeps each transaction to the key that it began with. */
export class KeyRouter implements Router {
  readonly #adapter: TransactionAdapter;
  readonly #registry: TargetRegistry;
  readonly #defaultKey: string | undefined;
  readonly #contextKey: ContextKey<string | undefined> = { fallback: undefined };
  /**
   * The key with which each transaction began. A scope drops its context when it ends, but late work must
   * still find the key.
   */
  readonly #begunWith = new WeakMap<TransactionDefinition, string | undefined>();

  constructor(adapter: TransactionAdapter, registry: TargetRegistry, defaultKey: string | undefined) {
    this.#adapter = adapter;
    this.#registry = registry;
    this.#defaultKey = defaultKey;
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
    } else if (dependsOnOuter && innermostScope(outer)) {
      // The manager has made this check too, but before the lookup ran, and without other routers'
      // transactions.
      const { primary } = this.#registry.find(this.keyIn(outer), name);
      if (hasTransaction(outer, primary) || memberHasTransaction(outer, this.#adapter)) {
        throw insideMembersTransaction(name);
      }
    }
    const inherited = outer.get(this.#contextKey) === undefined ? this.#keyOf(scope) : undefined;
    return inherited === undefined ? outer : this.withKey(outer, inherited);
  }

  assign(context: Context, definition: TransactionDefinition): TransactionAdapter {
    const key = this.keyIn(context);
    const target = this.#registry.find(key, definition.name);
    this.#begunWith.set(definition, key);
    return definition.readOnly ? this.#registry.nextReader(target) : target.primary;
  }

  memberFor(context: Context): TransactionAdapter {
    const scope = this.#scopeIn(context);
    if (scope?.unit) return this.#memberOf(scope, scope.unit, context);
    const { primary } = this.#registry.find(this.keyIn(context), scope?.name);
    // The statement may join the primary's own transaction, but must not autocommit inside another member's.
    if (!hasTransaction(context, primary) && memberHasTransaction(context, this.#adapter)) {
      throw insideMembersTransaction(scope?.name);
    }
    return primary;
  }

  keyIn(context: Context): string | undefined {
    return context.get(this.#contextKey) ?? this.#keyOf(this.#scopeIn(context)) ?? this.#defaultKey;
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

function hasTransaction(context: Context, member: TransactionAdapter): boolean {
  return bindingFor(context, member)?.scope?.unit !== undefined;
}
