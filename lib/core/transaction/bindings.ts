import type { TransactionAdapter } from '../adapter/adapter';
import { membersOf } from '../adapter/members';
import type { Session } from '../connection/session';
import type { Supervisor } from '../connection/supervisor';
import type { Context, ContextKey } from '../context/context';
import type { StatementQueue } from './statement-queue';
import type { Scope } from './scope';
import type { AtomicUnit } from './atomic-unit';

/** Where an adapter's statements go in some context. With no `scope`, they autocommit. */
export interface Binding {
  readonly adapter: TransactionAdapter;
  readonly scope: Scope | undefined;
  /** Whose connection is held up while the work in this context runs. */
  readonly session?: Session | undefined;
  readonly loan?: OpenLoan;
  /** Its scope is not open yet, and reading `scope` or `session` would open it. */
  readonly isUndecided?: boolean;
  /** With `isUndecided`: its method has returned a plain value, so its scope is as good as over. */
  readonly isReleased?: boolean;
  /** With `isUndecided`: that of the scope to come. */
  readonly supervisor?: Supervisor;
}

/** A `use()` callback that has the connection. In a transaction, it has a lane for its own statements. */
export interface OpenLoan {
  readonly unit: AtomicUnit | undefined;
  readonly queue: StatementQueue | undefined;
  isOver: boolean;
}

/** From the outermost to the innermost. Suspended ones stay, for the depth limit and deadlock detection. */
const BINDINGS: ContextKey<readonly Binding[]> = { fallback: [] };

export function bind(context: Context, binding: Binding): Context {
  const bindings = context.get(BINDINGS);
  if (bindings.length === 0) return context.with(BINDINGS, [binding]);
  // Dropping what is hidden and over keeps a context small however many transactions follow from it.
  const kept = bindings.filter((old) => old.adapter !== binding.adapter || old.isUndecided || isInUse(old));
  return context.with(BINDINGS, [...kept, binding]);
}

/** `context`, with the statements of the scope's adapter going to `scope`. */
export function bindScope(scope: Scope, context: Context): Context {
  return bind(context, { adapter: scope.adapter, scope, session: scope.unit?.transaction.session });
}

export function unbind(context: Context, binding: Binding): Context {
  return context.with(
    BINDINGS,
    context.get(BINDINGS).filter((other) => other !== binding),
  );
}

/** A context in which `adapter` has no transaction. */
export function detach(context: Context, adapter: TransactionAdapter): Context {
  return bind(context, { adapter, scope: undefined });
}

export function bindingFor(context: Context, adapter: TransactionAdapter): Binding | undefined {
  const bindings = context.get(BINDINGS);
  for (let index = bindings.length - 1; index >= 0; index--) {
    const binding = bindings[index] as Binding;
    if (binding.adapter === adapter || binding.adapter.covers?.(adapter)) return binding;
  }
  return undefined;
}

/** The innermost scope, of any adapter, that has a transaction and is not suspended. */
export function innermostScope(context: Context): Scope | undefined {
  return context.get(BINDINGS).findLast((binding) => isInForce(context, binding))?.scope;
}

/** The innermost binding that is not suspended and passes `test`. */
export function innermostBinding(context: Context, test: (binding: Binding) => boolean): Binding | undefined {
  return context
    .get(BINDINGS)
    .findLast((binding) => test(binding) && bindingFor(context, binding.adapter) === binding);
}

export function hasUndecidedScope(context: Context): boolean {
  return context.get(BINDINGS).some(({ isUndecided }) => isUndecided);
}

/** Whether a member of the composite `adapter` has a transaction in `context`, its own or another composite's. */
export function memberHasTransaction(context: Context, adapter: TransactionAdapter): boolean {
  const isOnMember = (binding: Binding): boolean => {
    const other = binding.adapter;
    if (other === adapter) return false;
    if (!other.covers) return adapter.covers?.(other) ?? false;
    const members = [...(membersOf.get(adapter) ?? []), ...(membersOf.get(other) ?? [])];
    // A router's transaction is one of the member that it chose.
    if (!binding.isUndecided && binding.session) members.push(binding.session.adapter);
    return members.some((member) => adapter.covers?.(member) && other.covers?.(member));
  };
  return context.get(BINDINGS).some((binding) => isOnMember(binding) && isInForce(context, binding));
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

/** The `use()` callbacks that `context` is inside, from the outermost to the innermost. */
export function loansIn(context: Context): OpenLoan[] {
  const loans: OpenLoan[] = [];
  for (const { loan } of context.get(BINDINGS)) {
    if (loan && !loan.isOver) loans.push(loan);
  }
  return loans;
}

function isInForce(context: Context, binding: Binding): boolean {
  return binding.scope?.unit !== undefined && bindingFor(context, binding.adapter) === binding;
}

function isInUse({ scope, loan }: Binding): boolean {
  return loan ? !loan.isOver : scope?.isOpen === true;
}
