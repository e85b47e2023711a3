import type { DatabaseAddress } from '../../adapters/stand-in/request';
import type { JoinedDatabase } from '../orm/joined-database';
import type { Instance } from './internals';

export type Method = 'query' | 'execute';

/** `db.pool` or one of its connections. Only mysql2's have `execute`. */
export type Queryable = Record<Method, (...args: unknown[]) => unknown>;

/** A connection from `db.pool`. */
export interface Lease extends Queryable {
  release(destroy?: boolean): void;
  destroy?(): void;
}

/** A statement as Sequelize gives it to its driver. */
export interface Statement {
  readonly method: Method;
  readonly sql: string;
  readonly values: unknown[] | undefined;
}

/** Sends statements on the adapter's pool so that they do what they would on a connection of Sequelize's own. */
export interface Driver {
  /** Runs a statement where the caller is, and gives the driver's result. */
  send(statement: Statement): Promise<unknown>;
  /** Runs a statement on a connection from `lease()`. */
  sendOn(lease: Queryable, statement: Statement): Promise<unknown>;
  /** Takes a connection from `db.pool`. Outside a transaction it has Sequelize's session settings. */
  lease(): Promise<Lease>;
}

/** One of Sequelize's dialects. */
export interface Dialect {
  readonly family: JoinedDatabase['family'];
  addressOf(sequelize: Instance): DatabaseAddress;
  /** Throws if Sequelize has an option that the adapter's pool cannot honour. */
  driverFor(sequelize: Instance, database: JoinedDatabase): Driver;
}

/** Gives Sequelize the server's version, which it reads when it opens its first connection. */
export function noteVersion({ options }: Instance, version: string): void {
  const [major = 0, minor = 0, patch = 0] = /\d+(?:\.\d+){0,2}/.exec(version)?.[0].split('.') ?? [];
  options.databaseVersion ||= `${major}.${minor}.${patch}`;
}
