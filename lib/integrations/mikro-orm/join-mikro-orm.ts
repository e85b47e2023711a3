import type { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { invalid } from '../../core/options/checks';
import { databaseAt } from '../orm/find-database';
import type { JoinedDatabase } from '../orm/joined-database';
import type { Client } from './client';
import { connectorFor } from './connections';
import { EntityValues } from './entities';
import { joinDriver, joinManager } from './join-driver';
import { joinedManagerClass, type ManagerClass } from './joined-manager';
import { JoinedOrm } from './joined-orm';
import { knexClient, type KnexConnection } from './knex-client';
import { kyselyClient, type KyselyConnection } from './kysely-client';
import type { Data, EntityManager, Orm } from './orm-types';
import { override } from './override';
import { keepOwnPool } from './own-pool';
import { addressOf, CALLER, checkSettings, checkVersion, refuse, unsupportedDriver } from './requirements';

const joined = new WeakMap<object, JoinedOrm>();

/**
 * Makes a MikroORM 6 or 7 instance work in the transactions of `manager`, and returns that instance. Set it up as
 * usual, for the same database as the manager's pool.
 *
 * Each transaction attempt then has its own identity map and unit of work, which `orm.em`, repositories and forks
 * use. It is flushed before the commit and before a savepoint, and dropped on rollback.
 *
 * @throws TypeError if the ORM is set up so that it cannot join.
 */
export function joinMikroOrm<MikroOrm extends { readonly em: object; readonly config: object }>(
  orm: MikroOrm,
  manager: ReactiveTransactionManager,
): MikroOrm {
  if (!isOrm(orm)) throw invalid(`first argument of ${CALLER}`, orm, 'an initialized MikroORM instance');
  const client = clientOf(orm);
  checkVersion(orm.em);
  const database = databaseFor(client, manager);

  const earlier = joined.get(orm);
  if (!earlier) joined.set(orm, join(orm, client, database, manager));
  else if (earlier.adapter === database.profile.adapter) earlier.database = database;
  else throw refuse('It has joined a manager of another adapter. Make one adapter for the database.');
  return orm;
}

function isOrm(value: unknown): value is Orm {
  const orm = value as { em?: Partial<EntityManager>; close?: unknown } | null | undefined;
  return typeof orm?.em?.getUnitOfWork === 'function' && typeof orm.close === 'function';
}

function clientOf({ em, config }: Orm): Client {
  const connection = em.getDriver().getConnection('write');
  if ('createKnex' in connection)
    return knexClient(connection as KnexConnection, config.get('driverOptions') as Data);
  if ('createKyselyDialect' in connection) return kyselyClient(connection as KyselyConnection, config);
  throw unsupportedDriver();
}

function databaseFor(client: Client, manager: unknown): JoinedDatabase {
  const database = databaseAt(client.family, addressOf(client), manager, CALLER);
  checkSettings(client, database);
  return database;
}

function join(instance: Orm, client: Client, database: JoinedDatabase, manager: unknown): JoinedOrm {
  const { em } = instance;
  const driver = em.getDriver();
  const orm = new JoinedOrm(em, database, new EntityValues(em, !('createKnex' in driver.getConnection())));
  const connect = connectorFor(database, client.settings, () => parseJsonInOrm(em));
  orm.createClient = client.redirect(connect, () => orm.usesOwnPool);

  const prototype = joinedManagerClass(em.constructor as ManagerClass, orm).prototype as EntityManager;
  joinManager(em, orm, prototype);
  joinDriver(em, orm, prototype);
  const connection = driver.getConnection();
  if ('getNativeClient' in connection) connection.getNativeClient = () => Promise.resolve(database.pool);
  keepOwnPool(instance, orm);

  orm.listen();
  override(instance, 'close', (close) => (force) => (orm.stopListening(), close(force)));
  override(instance, 'connect', (connect) => () => (orm.listen(), connect()));
  override(instance, 'reconnect', (reconnect) => async (options) => {
    await reconnect(options);
    // Its statements would still go to the manager's database.
    databaseFor(clientOf(instance), manager);
    orm.listen();
  });
  return orm;
}

/** With @mikro-orm/mariadb, makes MikroORM parse the JSON properties that it expects its own driver to parse. */
function parseJsonInOrm(em: EntityManager): void {
  const platform = em.getPlatform();
  if (platform.convertsJsonAutomatically() && /maria/i.test(platform.constructor.name))
    platform.convertsJsonAutomatically = () => false;
}
