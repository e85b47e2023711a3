import type { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { KyselyInstances } from './instances';
import { type Driver, instanceOf, internalsOf } from './internals';
import { Wiring } from './wiring';

const joined = new WeakMap<Driver, KyselyInstances>();

/**
 * Makes a Kysely instance on `db.pool` take part in the manager's transactions, and returns it. Its `transaction()`
 * becomes a `'NESTED'` scope that is current in the callback, as does that of each instance derived from it later.
 *
 * ```ts
 * const orm = joinKysely(new Kysely<Tables>({ dialect: new PostgresDialect({ pool: db.pool }) }), tm);
 * ```
 */
export function joinKysely<Orm extends { readonly isTransaction: boolean; withoutPlugins: () => unknown }>(
  orm: Orm,
  manager: ReactiveTransactionManager,
): Orm {
  const instance = instanceOf(orm);
  const internals = internalsOf(instance);
  let instances = joined.get(internals.props.driver);
  if (instances) {
    instances.wiring.join(manager);
  } else {
    instances = new KyselyInstances(internals, new Wiring(instance, internals, manager));
    joined.set(internals.props.driver, instances);
  }
  instances.takeOver(instance, {});
  return orm;
}
