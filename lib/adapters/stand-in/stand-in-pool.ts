import { joiningAdapter } from '../../core/connection/router';
import { currentContext } from '../../core/context/context';
import { intentOf } from '../sql/intent';
import { activeTransactionIn } from '../../core/transaction/active-transaction';
import { type AdapterProfile, rejectIfThrown, type StandInRequest } from './request';
import { SavepointGuard } from './savepoint-guard';
import { controlOnPool, irregularControl } from './stand-in-errors';

const standIns = new WeakMap<object, AdapterProfile<unknown>>();

/** Set only during `profileQueriedBy`. */
let queried: AdapterProfile<unknown>[] | undefined;

/** `pool` with some members replaced. Its class, events and counters stay, since ORMs look at them. */
export function standInFor<Pool extends object>(
  pool: Pool,
  profile: AdapterProfile<unknown>,
  members: object,
): Pool {
  const holderOf = (key: PropertyKey): object => (Object.hasOwn(members, key) ? members : pool);
  const standIn = new Proxy(pool, {
    get: (_pool, key) => Reflect.get(holderOf(key), key) as unknown,
    // Code that wraps a method of the stand-in must not put its wrapper on the real pool.
    defineProperty: (_pool, key, descriptor) => Reflect.defineProperty(holderOf(key), key, descriptor),
  });
  standIns.set(standIn, profile);
  return standIn;
}

/** The profile of the adapter whose `db.pool` this is, if it is one. */
export function profileOf(pool: unknown): AdapterProfile<unknown> | undefined {
  return standIns.get(pool as object);
}

/**
 * Finds out which `db.pool` some code keeps in private: the first that `action` queries before it returns. Its
 * statements are not sent, and get a reply with no rows.
 */
export function profileQueriedBy(action: () => void): AdapterProfile<unknown> | undefined {
  const profiles: AdapterProfile<unknown>[] = (queried = []);
  try {
    action();
    return profiles[0];
  } finally {
    queried = undefined;
  }
}

export function refuseStandIn(pool: object, caller: string): void {
  if (!standIns.has(pool)) return;
  throw new TypeError(`${caller} takes the driver's own pool, and was given another adapter's db.pool.`);
}

/** Sends a statement that was given to the pool itself, which has no connection to keep a transaction on. */
export function sendOnPool<Native, Result>(
  profile: AdapterProfile<Native>,
  createRequest: () => StandInRequest<Native, Result>,
): Promise<Result> {
  return rejectIfThrown(() => route(profile, createRequest()));
}

function route<Native, Result>(
  profile: AdapterProfile<Native>,
  request: StandInRequest<Native, Result>,
): Promise<Result> {
  const { adapter, grammar } = profile;
  if (queried?.push(profile)) return Promise.resolve(request.replyTo('SET'));
  const context = currentContext();
  const intent = intentOf(request.sql, grammar, request.values);
  const { kind } = intent;
  const isControl = kind === 'begin' || kind === 'commit' || kind === 'rollback';
  if (isControl || (kind === 'set-modes' && grammar.setsModesBeforeBegin)) throw controlOnPool();
  if (kind === 'irregular' && activeTransactionIn(context, joiningAdapter(adapter, context)))
    throw irregularControl();
  SavepointGuard.admit(profile, context, request.sql, intent);
  return request.run(context, () => Infinity);
}
