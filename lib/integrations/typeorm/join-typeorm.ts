import type { DataSource } from 'typeorm';
import type { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { cannotJoin, sharedCache } from '../orm/find-database';
import { guardEarlyRunners } from './early-runners';
import { joinEntityManagers } from './entity-managers';
import { checkRunner, driverOf } from './internals';
import { joinedRunnerClass } from './joined-runner';
import { Link } from './link';
import { guardResultCache } from './result-cache';
import { CALLER, connectThrough, databaseOf } from './wiring';

/** The methods of a DataSource that send DDL, or prepare for it. */
const MIGRATING = [
  'synchronize',
  'dropDatabase',
  'runMigrations',
  'undoLastMigration',
  'showMigrations',
] as const;

const links = new WeakMap<DataSource, Link>();

/**
 * Makes a DataSource, and the repositories that it has made or will make, work in the caller's transaction. Its own
 * transactions become `'NESTED'` scopes of `manager`. The DataSource is changed in place and returned.
 *
 * @throws TypeError unless the manager's adapter is `adapterOf(dataSource)`, or the DataSource is on its `db.pool`.
 */
export function joinTypeOrm<Source extends DataSource>(
  dataSource: Source,
  manager: ReactiveTransactionManager,
): Source {
  const database = databaseOf(dataSource, manager);
  if (database.isRouted && dataSource.queryResultCache) throw sharedCache(CALLER);
  const link = links.get(dataSource);
  if (!link) links.set(dataSource, install(new Link(dataSource, database)));
  else if (link.database.profile === database.profile) link.database = database;
  else
    throw cannotJoin(CALLER, 'It has joined a manager of another adapter. Make one adapter for each pool.');
  return dataSource;
}

function install(link: Link): Link {
  const { dataSource } = link;
  const driver = driverOf(dataSource);
  const JoinedRunner = joinedRunnerClass(link);
  checkRunner(new JoinedRunner('master'), CALLER);

  connectThrough(driver, link.database);
  driver.createQueryRunner = (mode) => new JoinedRunner(mode);
  joinEntityManagers(link);
  guardEarlyRunners(link);
  guardResultCache(link);
  for (const name of MIGRATING) {
    if (link.database.isRouted) refuseOnRouter(dataSource, name);
    else runAsMigration(link, dataSource, name);
  }
  // It installs PostgreSQL's extensions.
  runAsMigration(link, dataSource.driver, 'afterConnect');
  return link;
}

/** The driver remembers the database and the schema that it first saw, and would change that tenant's tables. */
function refuseOnRouter<Name extends string>(target: Record<Name, () => unknown>, name: Name): void {
  target[name] = () =>
    Promise.reject(
      new TypeError(
        `${name}() cannot run on a RoutingAdapter's pool, because TypeORM knows of one database only. Call it on a ` +
          "DataSource of the tenant's own.",
      ),
    );
}

function runAsMigration<Name extends string>(
  link: Link,
  target: Record<Name, (...args: never[]) => unknown>,
  name: Name,
): void {
  const method = target[name].bind(target);
  target[name] = (...args) => link.database.migrate(() => method(...args));
}
