import type { TransactionAdapter } from '../adapter/adapter';
import type { Session } from '../connection/session';
import type { Context, ContextKey } from '../context/context';
import type { Lane } from './lane';
import type { Scope } from './scope';

/** Where an adapter's statements go in some context. With no `scope`, they autocommit. */
export interface Binding {
  readonly adapter: TransactionAdapter;
  readonly scope: Scope | undefined;
  readonly lane: Lane | undefined;
  /** Whose connection is held up while the work in this context runs. */
  readonly session: Session | undefined;
}

/** From the outermost to the innermost. Suspended ones stay, for the depth limit and deadlock detection. */
const BINDINGS: ContextKey<readonly Binding[]> = { fallback: [] };

export function bind(context: Context, binding: Binding): Context {
  // Dropping what is hidden and over keeps a context small however many transactions follow from it.
  const kept = context.get(BINDINGS).filter((old) => old.adapter !== binding.adapter || isInUse(old));
  kept.push(binding);
  return context.with(BINDINGS, kept);
}

/** `context`, with the statements of the scope's adapter going to `scope`. */
export function bindScope(scope: Scope, context: Context): Context {
  const { adapter, lane, unit } = scope;
  // Rebinding would lose the lane of a `use()` callback, and then wait for that callback.
  if (bindingFor(context, adapter)?.scope === scope) return context;
  return bind(context, { adapter, scope, lane, session: unit?.transaction.session });
}

/** A context in which `adapter` has no transaction. */
export function detach(context: Context, adapter: TransactionAdapter): Context {
  return bind(context, { adapter, scope: undefined, lane: undefined, session: undefined });
}

export function bindingFor(context: Context, adapter: TransactionAdapter): Binding | undefined {
  return context
    .get(BINDINGS)
    .findLast((binding) => binding.adapter === adapter || binding.adapter.covers?.(adapter));
}

/** The innermost scope, of any adapter, that has a transaction and is not suspended. */
export function innermostScope(context: Context): Scope | undefined {
  return context
    .get(BINDINGS)
    .findLast((binding) => binding.scope?.unit && bindingFor(context, binding.adapter) === binding)?.scope;
}

export function countOpenScopes(context: Context): number {
  const bindings = context.get(BINDINGS);
  return bindings.length === 0
    ? 0
    : new Set(bindings.flatMap(({ scope }) => (scope?.isOpen ? scope : []))).size;
}

/** The sessions that wait for whatever runs in `context`. */
export function enclosingSessions(context: Context): Session[] {
  const sessions: Session[] = [];
  for (const { session } of context.get(BINDINGS)) {
    if (session && !session.isLeaving && !sessions.includes(session)) sessions.push(session);
  }
  return sessions;
}

function isInUse({ scope, session }: Binding): boolean {
  return scope ? scope.isOpen : session?.isLeaving === false;
}
