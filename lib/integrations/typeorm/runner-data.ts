/**
 * What subscribers find in `event.queryRunner.data`. All events of a transaction have one runner, but each `save()`
 * has its own, on which TypeORM puts that call's `data` option.
 */
import type { ObjectLiteral } from 'typeorm';
import { type ContextKey, currentContext, runIn } from '../../core/context/context';
import type { Runner } from './internals';

interface Relay {
  /** The runner in the event. */
  readonly to: Runner;
  /** The data of the runner that caused the event. */
  readonly data: ObjectLiteral;
}

const RELAY: ContextKey<Relay | undefined> = { fallback: undefined };

const underViews = new WeakMap<ObjectLiteral, ObjectLiteral>();

/** Calls the listeners to an event of the runner `from`, who are given the runner `to`. */
export function relaying<T>(from: Runner, to: Runner, callListeners: () => T): T {
  const context = currentContext();
  if (from === to) return callListeners();
  const { data } = from;
  const relay = Object.keys(data).length > 0 ? { to, data } : undefined;
  return relay === context.get(RELAY) ? callListeners() : runIn(context.with(RELAY, relay), callListeners);
}

/** The data of `runner`, with that of the current event's cause laid over it. New keys go to the former. */
export function viewOf(runner: Runner, own: ObjectLiteral): ObjectLiteral {
  const relay = currentContext().get(RELAY);
  if (relay?.to !== runner || relay.data === own) return own;
  const { data } = relay;
  const holderOf = (key: PropertyKey): ObjectLiteral => (key in data ? data : own);
  const view = new Proxy<ObjectLiteral>(
    {},
    {
      get: (_view, key): unknown => Reflect.get(holderOf(key), key),
      set: (_view, key, value) => Reflect.set(holderOf(key), key, value),
      has: (_view, key) => key in holderOf(key),
      deleteProperty: (_view, key) => Reflect.deleteProperty(holderOf(key), key),
      ownKeys: () => Reflect.ownKeys({ ...own, ...data }),
      getOwnPropertyDescriptor: (_view, key) => Reflect.getOwnPropertyDescriptor({ ...own, ...data }, key),
    },
  );
  underViews.set(view, own);
  return view;
}

/** `save()` puts back the data that it found, which may be a view. */
export function withoutView(data: ObjectLiteral): ObjectLiteral {
  return underViews.get(data) ?? data;
}
