/** What holds for whole groups of a joined manager's methods. */
import type { OrmTransaction } from '../orm/orm-transaction';
import type { JoinedOrm } from './joined-orm';
import { isUnresolved, stateOf, unresolved } from './manager-state';
import type { EntityManager } from './orm-types';
import { methodsOf } from './override';
import { begunOn } from './own-transactions';

const SETTERS = ['addFilter', 'setFilterParams', 'setFlushMode', 'setSessionContext', 'clearSessionContext'];

/** These give the same in every transaction, and MikroORM calls them very often. */
const CONSTANT =
  /^get(?:Context|Driver|Platform|Metadata|Comparator|Hydrator|Validator|EventManager|Repository)$/;

/** Makes a change of filters or schema hold for the manager that it was made on, and not for those that share its work. */
export function separateSettings(prototype: EntityManager, orm: JoinedOrm): void {
  const change = (em: EntityManager, apply: (target: EntityManager) => unknown): void => {
    if (isUnresolved()) return void apply(em);
    const source = orm.sourceOf(em);
    const scope = orm.currentScope?.acceptingScope;
    const target = scope ? orm.contextOf(scope).separate(source) : em.getContext(false);
    if (!scope) apply(em);
    // A fork keeps the change after the transaction. The request's manager does not, as after MikroORM's own.
    else
      for (const each of new Set(source === em && !em.global ? [target, em] : [target]))
        unresolved(() => apply(each));
    if (!scope || source === em) stateOf(scope ? em : target).settings = {};
  };
  const methods = methodsOf(prototype);
  for (const name of SETTERS) {
    const method = methods.get(name);
    if (!method) continue;
    define(prototype, name, function (...args) {
      change(this, (target) => method.apply(target, args));
    });
  }
  const base = Reflect.getPrototypeOf(prototype) as object;
  Object.defineProperty(prototype, 'schema', {
    get(this: EntityManager): unknown {
      return inTransactionOf(orm, this, () => Reflect.get(base, 'schema', this) as unknown);
    },
    set(this: EntityManager, schema: unknown) {
      inTransactionOf(orm, this, () => change(this, (target) => Reflect.set(base, 'schema', schema, target)));
    },
  });
}

/** Makes every call on the argument of `transactional()`, or after `begin()`, run in that transaction. */
export function tieToTransactions(prototype: EntityManager, orm: JoinedOrm): void {
  for (const [name, method] of methodsOf(prototype)) {
    if (CONSTANT.test(name)) continue;
    define(prototype, name, function (...args) {
      const transaction = transactionOf(orm, this);
      if (!transaction) return method.apply(this, args);
      const result = transaction.run(() => method.apply(this, args));
      // A builder sends its statement later, from wherever it is awaited.
      if (name === 'createQueryBuilder')
        Object.assign(result as object, { context: orm.contextFor(transaction) });
      return result;
    });
  }
}

function inTransactionOf<T>(orm: JoinedOrm, em: EntityManager, action: () => T): T {
  const transaction = transactionOf(orm, em);
  return transaction ? transaction.run(action) : action();
}

function transactionOf(orm: JoinedOrm, em: EntityManager): OrmTransaction | undefined {
  if (isUnresolved()) return undefined;
  return (orm.hasBegun ? begunOn(orm, em).at(-1) : undefined) ?? stateOf(em).handleOf?.transaction;
}

function define(
  prototype: object,
  name: string,
  value: (this: EntityManager, ...args: unknown[]) => unknown,
): void {
  Object.defineProperty(prototype, name, { value, configurable: true, writable: true });
}
