import { type Driver, poolOf } from './internals';

const followers = new WeakMap<Driver, object>();

/**
 * A pool that is always the driver's latest one. `destroy()` closes a DataSource's pool and `initialize()` makes
 * another, while the adapter and its managers live on.
 */
export function followPool<Pool extends object>(driver: Driver, first: Pool): Pool {
  let latest: object = first;
  const current = (): object => (latest = poolOf(driver) ?? latest);
  const follower = new Proxy(first, {
    get(_first, key): unknown {
      const pool = current();
      const member: unknown = Reflect.get(pool, key);
      // A connection must go back to the pool that it came from.
      const lends = key === 'connect' || key === 'getConnection';
      return lends && typeof member === 'function' ? member.bind(pool) : member;
    },
    set: (_first, key, value) => Reflect.set(current(), key, value),
  });
  followers.set(driver, follower);
  return follower;
}

/** Whether `pool` is the driver's own, or follows it. */
export function isOwnPool(driver: Driver, pool: object | undefined): boolean {
  return pool !== undefined && (pool === poolOf(driver) || pool === followers.get(driver));
}
