/** Adds bindings to a context. `bindings.ts` looks them up. */
import type { TransactionAdapter } from '../adapter/adapter';
import type { Session } from '../connection/session';
import type { Supervisor } from '../connection/supervisor';
import type { Context, ContextKey } from '../context/context';
import type { AtomicUnit } from './atomic-unit';
import type { StatementQueue } from './statement-queue';

/** The part of a `Scope` that binding it needs. A scope binds itself, so this file cannot import the class. */
export interface BoundScope {
  readonly adapter: TransactionAdapter;
  readonly unit: AtomicUnit | undefined;
  readonly isOpen: boolean;
}

/** Where an adapter's statements go in some context. With no `scope`, they autocommit. */
export interface BindingTo<Scope extends BoundScope> {
  readonly adapter: TransactionAdapter;
  readonly scope: Scope | undefined;
  /** The session whose connection stays in use while the work in this context runs. */
  readonly session?: Session | undefined;
  readonly loan?: OpenLoan;
  /** The binding's scope is not open yet, and reading `scope` or `session` would open it. */
  readonly isUndecided?: boolean;
  /** With `isUndecided`: the decorated method has returned a plain value, so the scope counts as ended. */
  readonly isReleased?: boolean;
  /** With `isUndecided`: the supervisor that the scope will have. */
  readonly supervisor?: Supervisor;
  /** With `isUndecided`: what to call once the scope has opened. */
  readonly onOpen?: (() => void)[];
}

/** A `use()` callback that has the connection. In a transaction, it has a queue for its own statements. */
export interface OpenLoan {
  readonly unit: AtomicUnit | undefined;
  readonly queue: StatementQueue | undefined;
  isOver: boolean;
}

/**
 * A context's bindings, from the outermost to the innermost. Suspended ones stay in the list, because the
 * depth limit and deadlock detection need them.
 */
export const BINDINGS_KEY: ContextKey<readonly BindingTo<BoundScope>[]> = { fallback: [] };

export function bind(context: Context, binding: BindingTo<BoundScope>): Context {
  const bindings = context.get(BINDINGS_KEY);
  if (bindings.length === 0) return context.with(BINDINGS_KEY, [binding]);
  // Bindings that have ended and that the new one hides are dropped. That keeps a context small, however many
  // transactions are started one from another.
  const kept = bindings.filter((old) => old.adapter !== binding.adapter || old.isUndecided || isInUse(old));
  return context.with(BINDINGS_KEY, [...kept, binding]);
}

/** `context`, with the statements of the scope's adapter going to `scope`. */
export function bindScope(scope: BoundScope, context: Context): Context {
  return bind(context, { adapter: scope.adapter, scope, session: scope.unit?.transaction.session });
}

/** A context in which `adapter` has no transaction. */
export function detach(context: Context, adapter: TransactionAdapter): Context {
  return bind(context, { adapter, scope: undefined });
}

function isInUse({ scope, loan }: BindingTo<BoundScope>): boolean {
  return loan ? !loan.isOver : scope?.isOpen === true;
}
