/** The members of TypeORM that this integration uses beyond its public interfaces, and the check that they exist. */
import type { DataSource, EntityManager, QueryRunner, ReplicationMode } from 'typeorm';
import type { SqlFamily } from '../../adapters/sql/sql-connection';
import { invalid } from '../../core/options/checks';
import { cannotJoin } from '../orm/find-database';

/** `PostgresDriver` or `MysqlDriver`. */
export interface Driver {
  /** The pool on PostgreSQL. */
  readonly master?: object;
  /** The pool on MySQL. */
  readonly pool?: object;
  /** The pools on MySQL with `replication`. */
  readonly poolCluster?: { readonly _nodes?: { readonly MASTER?: { readonly pool?: object } } };
  readonly isReplicated: boolean;
  createQueryRunner: (mode: ReplicationMode) => Runner;
  obtainMasterConnection: () => Promise<unknown>;
}

/** What collects the promises of the listeners to one event. */
export interface BroadcastResult {
  readonly promises: Promise<unknown>[];
}

/** Calls subscribers and entity listeners. It has a method `broadcast<Name>Event` for each event. */
export interface Broadcaster {
  broadcast(event: string, ...args: unknown[]): Promise<void>;
}

export type BroadcasterClass = new (runner: Runner) => Broadcaster;

/** `PostgresQueryRunner` or `MysqlQueryRunner`, less the two fields that become accessors. */
export interface RunnerMethods {
  broadcaster: Broadcaster;
  readonly manager: EntityManager;
  readonly isReleased: boolean;
  readonly databaseConnection?: object;
  readonly transactionDepth?: number;
  connect(): Promise<unknown>;
  release(): Promise<void>;
  getReplicationMode(): ReplicationMode;
  query(sql: string, parameters?: unknown, isStructured?: boolean): Promise<unknown>;
  stream(...args: unknown[]): Promise<unknown>;
  startTransaction(isolation?: string): Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
  beforeMigration(): Promise<void>;
  afterMigration(): Promise<void>;
  clearDatabase(database?: string): Promise<void>;
}

export type Runner = RunnerMethods & Pick<QueryRunner, 'data'> & { isTransactionActive: boolean };

export type RunnerClass = new (driver: Driver, mode: ReplicationMode) => RunnerMethods;

const FAMILIES: Partial<Record<string, SqlFamily>> = {
  postgres: 'postgresql',
  mysql: 'mysql',
  mariadb: 'mysql',
};

/** The kind of server behind the first argument of `caller`. Throws unless that is a DataSource that can join. */
export function familyOf(dataSource: DataSource, caller: string): SqlFamily {
  const given = dataSource as Partial<DataSource> | null | undefined;
  if (typeof given?.createEntityManager !== 'function' || !given.driver || !given.options)
    throw invalid(`first argument of ${caller}`, dataSource, "TypeORM's DataSource");
  const family = FAMILIES[given.options.type];
  if (family) return family;
  throw cannotJoin(
    caller,
    `Its type is '${given.options.type}'. The types that can join are 'postgres', 'mysql' and 'mariadb'.`,
  );
}

export function driverOf(dataSource: DataSource): Driver {
  return dataSource.driver;
}

/** The pool of the primary server, while the DataSource is initialized. */
export function poolOf(driver: Driver): object | undefined {
  return driver.master ?? driver.pool ?? driver.poolCluster?._nodes?.MASTER?.pool;
}

/** The counts of a pg pool, or the lists of a mysql2 pool. */
interface PoolUse {
  readonly totalCount?: number;
  readonly idleCount?: number;
  readonly _allConnections?: { readonly length: number };
  readonly _freeConnections?: { readonly length: number };
}

/** Whether it is certain that nobody holds a connection of `pool`. */
export function isIdle(pool: PoolUse): boolean {
  const all = pool.totalCount ?? pool._allConnections?.length;
  return all !== undefined && all === (pool.idleCount ?? pool._freeConnections?.length);
}

/** Throws unless `runner`, an instance of our subclass, is built as the integration expects. */
export function checkRunner(runner: Runner, caller: string): void {
  const broadcaster = runner.broadcaster as Partial<
    Record<keyof Broadcaster | 'broadcastAfterInsertEvent', unknown>
  >;
  const expectations = {
    'QueryRunner.isTransactionActive': !Object.hasOwn(runner, 'isTransactionActive'),
    'QueryRunner.data': !Object.hasOwn(runner, 'data'),
    'Broadcaster.broadcast()': typeof broadcaster.broadcast === 'function',
    'Broadcaster.broadcastAfterInsertEvent()': typeof broadcaster.broadcastAfterInsertEvent === 'function',
  };
  const [member] = Object.entries(expectations).find(([, isMet]) => !isMet) ?? [];
  if (member) {
    throw cannotJoin(
      caller,
      `This version of TypeORM has changed ${member}. Install one in this package's peer range.`,
    );
  }
}
