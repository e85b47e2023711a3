/** A member's statement methods, called on whichever member the subscriber turns out to have. */
import type { Observable, Subscriber } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { batchablesOf } from '../../core/manager/batch';
import { aString } from '../../core/options/checks';
import { asWholeSource, Batch } from '../../core/statement/batch-run';
import { Batchable } from '../../core/statement/batchable';
import { ColdObservable } from '../../core/transaction/cold-observable';

/** The type of a member's method or property, generics and overloads included. `never` if that kind lacks it. */
export type MethodOf<Member, Name extends string> = Name extends keyof Member ? Member[Name] : never;

type Work = (member: TransactionAdapter) => Observable<unknown>;
type Route = (work: Work) => Observable<unknown>;
type SubscribeOnMember = (work: Work, subscriber: Subscriber<unknown>) => void;
type Forwarder = (...args: unknown[]) => Observable<unknown>;

/**
 * The methods of `MongoCollection`. They are listed here because the main entry point cannot import that
 * class.
 */
const COLLECTION_METHODS = [
  'insertOne',
  'insertMany',
  'bulkWrite',
  'updateOne',
  'updateMany',
  'replaceOne',
  'deleteOne',
  'deleteMany',
  'findOneAndUpdate',
  'findOneAndReplace',
  'findOneAndDelete',
  'findOne',
  'find',
  'aggregate',
  'countDocuments',
  'distinct',
  'readBatches',
];

export function forwardMethod(route: Route, method: string): unknown {
  return (...args: unknown[]) => {
    const kept = args.map(snapshot);
    return route((member) => call(member, member, method, kept) as Observable<unknown>);
  };
}

/** Like `forwardMethod`, for `query`, whose Observables the router's `batch` takes. */
export function forwardQuery(router: TransactionAdapter, subscribe: SubscribeOnMember): unknown {
  return (...args: unknown[]) => {
    const kept = args.map(snapshot);
    const work: Work = (member) => call(member, member, 'query', kept) as Observable<unknown>;
    return new Batchable(router, work, (subscriber) => subscribe(work, subscriber));
  };
}

export function forwardBatch(router: TransactionAdapter, subscribe: SubscribeOnMember): unknown {
  return (observables: unknown) => {
    const queries = batchablesOf<Work>(router, observables);
    return new Batch((subscriber, owner) => {
      for (const query of queries) ColdObservable.dismiss(query);
      subscribe((member) => {
        const batch = call(member, member, 'batch', [queries.map(({ statement }) => statement(member))]);
        return (owner ? asWholeSource(owner, batch) : batch) as Observable<unknown>;
      }, subscriber);
    });
  };
}

export function forwardCollection(route: Route): unknown {
  return (name: unknown, databaseName?: unknown): Record<string, Forwarder> => {
    aString(name, 'name of collection()');
    if (databaseName !== undefined) aString(databaseName, 'database name of collection()');
    const collections = new WeakMap<TransactionAdapter, object>();
    const collectionOf = (member: TransactionAdapter): object => {
      const collection =
        collections.get(member) ?? (call(member, member, 'collection', [name, databaseName]) as object);
      collections.set(member, collection);
      return collection;
    };
    const forward =
      (method: string): Forwarder =>
      (...args) =>
        route((member) => call(member, collectionOf(member), method, args) as Observable<unknown>);
    return Object.fromEntries(COLLECTION_METHODS.map((method) => [method, forward(method)]));
  };
}

function call(member: TransactionAdapter, receiver: object, method: string, args: unknown[]): unknown {
  const found = (receiver as Record<string, unknown>)[method];
  if (typeof found === 'function') return found.apply(receiver, args);
  throw new TypeError(
    `The members of this RoutingAdapter are ${member.name} adapters, which have no ${method}().`,
  );
}

/**
 * Copies a statement's values. An adapter copies them when it is called, but the member is called only at
 * subscription, when they may have changed.
 */
function snapshot(argument: unknown): unknown {
  const copy = shallowCopy(argument);
  if (isPlain(copy) && 'values' in copy) copy.values = shallowCopy(copy.values);
  return copy;
}

function shallowCopy(value: unknown): unknown {
  if (Array.isArray(value)) return value.slice();
  return isPlain(value) ? { ...value } : value;
}

function isPlain(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}
