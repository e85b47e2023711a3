/** Looks up which scope, if any, an adapter's statements go to in a context. */
import type { TransactionAdapter } from '../adapter/adapter';
import { membersOf } from '../adapter/members';
import type { Session } from '../connection/session';
import type { Context, ContextKey } from '../context/context';
import { BINDINGS_KEY, type BindingTo, type OpenLoan } from './bind';
import type { Scope } from './scope';

export { bind, bindScope, detach, type OpenLoan } from './bind';

/** Where an adapter's statements go in some context. */
export type Binding = BindingTo<Scope>;

/** `Scope` is the only class that implements `BoundScope`. */
// eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- see above
const BINDINGS = BINDINGS_KEY as ContextKey<readonly Binding[]>;

export function unbind(context: Context, binding: Binding): Context {
  return context.with(
    BINDINGS,
    context.get(BINDINGS).filter((other) => other !== binding),
  );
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

export function undecidedIn(context: Context): Binding | undefined {
  return context.get(BINDINGS).findLast(({ isUndecided }) => isUndecided);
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
