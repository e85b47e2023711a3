import { callbackIn } from '../../adapters/sql/driver-callback';
import type { Driver, Lease, Method, Queryable, Statement } from './driver';
import { sealError } from './errors';
import type { Instance } from './internals';

/** Where the statements of a connection go. */
export interface Route {
  /** Sends a statement of Sequelize's. */
  send(statement: Statement): Promise<unknown>;
  /** Passes on a call that Sequelize never makes, such as a user's stream. */
  forward(method: Method, args: unknown[]): unknown;
}

/** Sequelize calls this method on what mysql2 returns. */
const COMMAND = { setMaxListeners: (): void => undefined };

/** What Sequelize gets in place of a driver's connection. It is made of closures, since options get cloned. */
export function connectionFor(sequelize: Instance, route: Route): Queryable {
  const call = (method: Method, args: unknown[]): unknown => {
    const [first, second] = args;
    const sql = typeof first === 'string' ? first : textOf(first);
    const callback = callbackIn(args.slice(1));
    if (sql === undefined || !callback) return route.forward(method, args);
    route.send({ method, sql, values: Array.isArray(second) ? second : undefined }).then(
      (result) => callback(null, result),
      (error: unknown) => callback(sealError(sequelize, error)),
    );
    return COMMAND;
  };
  return { query: (...args) => call('query', args), execute: (...args) => call('execute', args) };
}

/** A connection from `db.pool`, for code that asks Sequelize's connection manager for one. */
export async function leaseFor(sequelize: Instance, driver: Driver): Promise<Lease> {
  const lease = await driver.lease();
  const methods = Object.getPrototypeOf(lease) as Queryable;
  const forward = (method: Method, args: unknown[]): unknown => methods[method].apply(lease, args);
  const plain: Queryable = {
    query: (...args) => forward('query', args),
    execute: (...args) => forward('execute', args),
  };
  const send = (statement: Statement): Promise<unknown> => driver.sendOn(plain, statement);
  return Object.assign(lease, connectionFor(sequelize, { send, forward }));
}

/** The text of `{ sql }`, if that is all there is. */
function textOf(options: unknown): string | undefined {
  const { sql } = (options ?? {}) as { sql?: unknown };
  return typeof sql === 'string' && Object.keys(options as object).length === 1 ? sql : undefined;
}
