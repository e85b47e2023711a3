import type { EntityManager, SaveOptions } from 'typeorm';
import { CompoundWrite } from '../orm/compound-write';
import { type TransactionMethod, transactionMethod } from './callback-transaction';
import type { JoinedRunner } from './joined-runner';
import type { Link } from './link';

type PersistMethod = (this: EntityManager, ...args: unknown[]) => Promise<unknown>;

/** Joins the DataSource's entity manager, and those that it makes from now on. */
export function joinEntityManagers(link: Link): void {
  const { dataSource } = link;
  const { manager } = dataSource;
  const persisting = (name: string): PersistMethod =>
    persistMethod(link, name, Reflect.get(manager, name) as PersistMethod);
  const methods = {
    transaction: transactionMethod(link, Reflect.get(manager, 'transaction') as TransactionMethod),
    save: persisting('save'),
    remove: persisting('remove'),
    softRemove: persisting('softRemove'),
    recover: persisting('recover'),
  };
  const create = dataSource.createEntityManager.bind(dataSource);
  Object.assign(manager, methods);
  // A query runner from before the join has transactions that only TypeORM knows of.
  dataSource.createEntityManager = (runner) =>
    runner && !('transactions' in runner) ? create(runner) : Object.assign(create(runner), methods);
}

/** Makes `save()` or one of its siblings, which begin a transaction only where there is none. */
function persistMethod(link: Link, name: string, original: PersistMethod): PersistMethod {
  const halfDone =
    `TypeORM's ${name}() failed after it had written. To carry on after that, put it in ` +
    'dataSource.transaction().';
  return function (...args) {
    const runner = this.queryRunner as JoinedRunner | undefined;
    const scope = runner ? runner.transactions.scope : link.database.currentScope;
    const options = args.length > 1 ? (args.at(-1) as SaveOptions | undefined) : undefined;
    const call = (): Promise<unknown> => original.apply(this, args);
    return scope && options?.transaction !== false ? CompoundWrite.run(scope, halfDone, call) : call();
  };
}
