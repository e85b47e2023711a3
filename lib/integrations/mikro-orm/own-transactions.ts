/** `em.transactional()`, `em.begin()` and their ends, as scopes of the manager. */
import { type ContextKey, currentContext, runIn } from '../../core/context/context';
import { enclosingSessions } from '../../core/transaction/bindings';
import { isolationOf } from '../orm/isolation';
import type { OrmTransactionOptions } from '../orm/joined-database';
import type { OrmTransaction } from '../orm/orm-transaction';
import type { JoinedOrm } from './joined-orm';
import { plainFork, stateOf, unresolved } from './manager-state';
import type { EntityManager, TransactionOptions } from './orm-types';
import { isInsideFlush } from './persistence-context';

/** The options of the enclosing `transactional()` that hold for all the work in its callback. */
export const CALLBACK_OPTIONS: ContextKey<
  Pick<TransactionOptions, 'flushMode' | 'ignoreNestedTransactions'>
> = {
  fallback: {},
};

type Work<T> = (em: EntityManager) => T;

export function scopeOptionsOf({
  isolationLevel,
  readOnly,
  signal,
}: TransactionOptions): OrmTransactionOptions {
  const isolation = isolationOf(isolationLevel);
  return { ...(isolation && { isolation }), ...(readOnly && { readOnly }), ...(signal && { signal }) };
}

/** `native` is MikroORM's own method, for the cases in which no transaction begins. */
export async function transactional<T>(
  orm: JoinedOrm,
  em: EntityManager,
  work: Work<T>,
  options: TransactionOptions,
  native: (em: EntityManager) => Promise<Awaited<T>>,
): Promise<Awaited<T>> {
  const scope = orm.currentScope;
  const source = orm.sourceOf(em);
  if (isDisabled(source)) return native(em);
  if (scope && currentContext().get(CALLBACK_OPTIONS).ignoreNestedTransactions)
    return await work(em.getContext());

  switch (options.propagation ?? 'nested') {
    case 'nested':
      return inScope(orm, source, work, options);
    case 'requires_new':
      return orm.outsideScopes(() => inScope(orm, source, work, options));
    case 'required':
      return scope ? native(em) : inScope(orm, source, work, options);
    case 'not_supported':
      return orm.outsideScopes(() => native(scope ? plainFork(source) : em));
    default:
      return native(em);
  }
}

export async function begin(orm: JoinedOrm, em: EntityManager, options: TransactionOptions): Promise<void> {
  const isOutermost = !orm.currentScope;
  const source = orm.sourceOf(em, isOutermost);
  const transaction = await orm.database.begin(scopeOptionsOf(options));
  try {
    const manager = transaction.run(() => enter(orm, source, transaction, options));
    const state = stateOf(manager);
    if (isOutermost) state.begun = stateOf(source).begun;
    orm.hasBegun = true;
    state.begun.push(transaction);
  } catch (error) {
    await transaction.rollback();
    throw error;
  }
}

/** The transactions from `begin()` that calls on `em` run in. */
export function begunOn(orm: JoinedOrm, em: EntityManager): OrmTransaction[] {
  const source = orm.sourceOf(em);
  const { begun } = stateOf(source);
  const scope = begun.length === 0 && orm.currentScope;
  const manager = scope && orm.contextOf(scope).find(source);
  return manager ? stateOf(manager).begun : begun;
}

/** A commit that fails leaves the transaction to `rollback()`, which MikroORM's users call next. */
export async function commit(
  orm: JoinedOrm,
  begun: OrmTransaction[],
  transaction: OrmTransaction,
): Promise<void> {
  const { scope } = transaction;
  if (scope.isOpen) await transaction.run(() => orm.contextOf(scope).flush(false));
  await transaction.commit();
  begun.pop();
}

function inScope<T>(
  orm: JoinedOrm,
  source: EntityManager,
  work: Work<T>,
  options: TransactionOptions,
): Promise<Awaited<T>> {
  return orm.database.transaction(scopeOptionsOf(options), async (transaction): Promise<Awaited<T>> => {
    const { scope } = transaction;
    const context = orm.contextOf(scope);
    let em = enter(orm, source, transaction, options);
    // A manager cannot flush inside its own flush.
    const isFlushing = isInsideFlush(em) || !stateOf(em).owner;
    if (scope.role === 'nested' && (options.clear || isFlushing)) em = context.adopt(plainFork(em));
    const handle = plainFork(em);
    stateOf(handle).handleOf = { transaction, em };

    const caller = currentContext();
    const { flushMode = caller.get(CALLBACK_OPTIONS).flushMode, ignoreNestedTransactions } = options;
    const inside = caller.with(CALLBACK_OPTIONS, { flushMode, ignoreNestedTransactions });
    const result = await runIn(inside, () => Promise.resolve(work(handle)));
    // The savepoint's READ ONLY and local settings end with its work, so this cannot wait for its commit.
    if (scope.role === 'nested' || orm.isInTest) await context.flush(false);
    return result;
  });
}

/** As in MikroORM's own, an outermost transaction writes what `source` had pending, and leaves it its entities. */
function enter(
  orm: JoinedOrm,
  source: EntityManager,
  { scope }: OrmTransaction,
  { clear, loggerContext }: TransactionOptions,
): EntityManager {
  const context = orm.contextOf(scope);
  const em = context.managerFor(source);
  if (scope.role !== 'owner') return em;
  if (!clear && enclosingSessions(scope.context).length === 1) context.tracker.takePending(source, em);
  context.bequeathTo(source);
  if (loggerContext) unresolved(() => em.setLoggerContext({ ...em.getLoggerContext(), ...loggerContext }));
  return em;
}

export function isDisabled(em: EntityManager): boolean {
  return unresolved(() => em.isTransactionDisabled?.() ?? Reflect.get(em, 'disableTransactions') === true);
}
