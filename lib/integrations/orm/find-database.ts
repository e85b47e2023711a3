/** Finds the adapter through which an ORM joins a manager, and refuses wiring that would not join. */
import { sqlFamilies } from '../../adapters/sql/sql-connection';
import type { AdapterProfile, DatabaseAddress } from '../../adapters/stand-in/request';
import { profileOf } from '../../adapters/stand-in/stand-in-pool';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { membersOf } from '../../core/adapter/members';
import { routerOf } from '../../core/connection/router';
import type { ScopeRequest } from '../../core/manager/propagation';
import {
  ReactiveTransactionManager,
  defaultRequestOf,
} from '../../core/manager/reactive-transaction-manager';
import { invalid } from '../../core/options/checks';
import { JoinedDatabase } from './joined-database';

const LOOPBACK = /^(?:localhost|127\.0\.0\.1|\[?::1\]?)$/;

/** The error for an ORM that is set up so that it cannot join. */
export function cannotJoin(caller: string, reason: string): TypeError {
  return new TypeError(`${caller} cannot make this ORM join the manager's transactions. ${reason}`);
}

/** Whether `pool` is some adapter's `db.pool`. */
export function isStandIn(pool: unknown): boolean {
  return profileOf(pool) !== undefined;
}

/** For an ORM that was given a pool, which must be a `db.pool`. `setUp` shows how to give it one. */
export function databaseOfPool(
  pool: unknown,
  manager: unknown,
  caller: string,
  setUp: string,
): JoinedDatabase {
  const base = requestOf(manager, caller);
  const profile = profileOf(pool);
  if (!profile)
    throw cannotJoin(
      caller,
      `It is not on db.pool, so its statements would autocommit. Set it up with ${setUp}.`,
    );
  return join(profile.adapter, base, caller);
}

/** For an ORM whose adapter is known. */
export function databaseOfAdapter(
  adapter: TransactionAdapter,
  manager: unknown,
  caller: string,
): JoinedDatabase {
  return join(adapter, requestOf(manager, caller), caller);
}

/** For an ORM with connection settings of its own: the one among the manager's adapters that has the same `address`. */
export function databaseAt(
  family: AdapterProfile<unknown>['family'],
  address: DatabaseAddress,
  manager: unknown,
  caller: string,
): JoinedDatabase {
  const base = requestOf(manager, caller);
  if (routerOf(base.adapter)) {
    throw cannotJoin(
      caller,
      'It is set up for one database, and the manager has a RoutingAdapter. Make an instance for each member, join ' +
        "it to a manager of that member, and choose among them with route(). It then joins the router's transactions too.",
    );
  }
  const profiles = (membersOf.get(base.adapter) ?? [base.adapter]).flatMap(
    (adapter) => profileOf(standInOf(adapter)) ?? [],
  );
  if (profiles.length === 0) {
    throw cannotJoin(
      caller,
      `The manager has a ${base.adapter.name} adapter. Give it a manager of a PgAdapter, a MysqlAdapter or an XaAdapter.`,
    );
  }
  const [match, other] = profiles.filter(
    (profile) => profile.family === family && isSame(profile.address(), address),
  );
  if (match && !other) return join(match.adapter, base, caller);
  const managers = profiles.map((profile) => describe(profile.family, profile.address())).join(' and ');
  throw cannotJoin(
    caller,
    `The ORM is set up for ${describe(family, address)}, and the manager for ${managers}. Exactly one of the ` +
      "manager's pools must have the ORM's host, port, database and user.",
  );
}

/** Checks the second argument of a joining call. */
export function requestOf(manager: unknown, caller: string): ScopeRequest {
  if (manager instanceof ReactiveTransactionManager) return defaultRequestOf(manager, caller);
  throw invalid(`second argument of ${caller}`, manager, 'a ReactiveTransactionManager');
}

function join(adapter: TransactionAdapter, base: ScopeRequest, caller: string): JoinedDatabase {
  const pool = standInOf(adapter);
  const profile = profileOf(pool);
  if (pool && profile && isManagedBy(base.adapter, adapter)) return new JoinedDatabase(profile, pool, base);
  throw cannotJoin(
    caller,
    "It is on another adapter than the manager's, so its statements would autocommit. Make one adapter for the " +
      'database, and use it for both.',
  );
}

/** Whether the statements of `adapter` can join the transactions of `managed`. A router's join an `XaAdapter` of its members. */
function isManagedBy(managed: TransactionAdapter, adapter: TransactionAdapter): boolean {
  if (managed === adapter || managed.covers?.(adapter)) return true;
  return membersOf.get(managed)?.some((member) => adapter.covers?.(member)) ?? false;
}

/** The error for an ORM on a router's pool that has a cache of results. */
export function sharedCache(caller: string): TypeError {
  return cannotJoin(
    caller,
    "It is on a RoutingAdapter's pool and has a cache, which would give one tenant's rows to another. Leave the " +
      "cache out, or make an instance on each member's own pool.",
  );
}

/** A SQL adapter's or a router's `db.pool`, in callback style if it is mysql2's. */
function standInOf(adapter: TransactionAdapter): object | undefined {
  if (!sqlFamilies.has(adapter) && !routerOf(adapter)) return undefined;
  const { pool } = adapter as TransactionAdapter & { readonly pool: { readonly pool?: object } };
  return pool.pool ?? pool;
}

function isSame(one: DatabaseAddress, other: DatabaseAddress): boolean {
  const hostOf = ({ host }: DatabaseAddress): string => host.toLowerCase().replace(LOOPBACK, 'localhost');
  return (
    hostOf(one) === hostOf(other) &&
    one.port === other.port &&
    one.database === other.database &&
    one.user === other.user
  );
}

/** The user is left out, since it is half of the credentials. */
function describe(family: string, { host, port, database }: DatabaseAddress): string {
  return JSON.stringify(`${family}://${host}:${port}/${database ?? ''}`);
}
