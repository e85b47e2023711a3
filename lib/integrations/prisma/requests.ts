/** Sends each of Prisma's operations to its transaction, and keeps its batches inside one. */
import { joiningAdapter, routerOf } from '../../core/connection/router';
import { currentContext } from '../../core/context/context';
import { bindingFor, loansIn } from '../../core/transaction/bindings';
import type { JoinedDatabase } from '../orm/joined-database';
import { OrmTransaction } from '../orm/orm-transaction';
import type { Client, DataLoader, Request, RequestTransaction } from './internals';
import type { Joined } from './joined';

/** The id of the transactions that are scopes, and that Prisma's engine never hears of. */
const SCOPE_ID = 'rxjs-transactional';

/** Tells extensions, such as the one for read replicas, that an operation is in the caller's transaction. */
const CALLERS_TRANSACTION: RequestTransaction = { kind: 'itx', id: SCOPE_ID };

type Loaders = WeakMap<object, DataLoader>;

/** The place of operations that autocommit. */
const NO_SCOPE = {};

/** The mark for the operations on the handle of `transaction`. */
export function markFor(transaction: OrmTransaction): RequestTransaction {
  return { kind: 'itx', id: SCOPE_ID, payload: transaction };
}

/** Calls `action` in the transaction of a handle's `mark`, or else in the caller's. */
export function runMarked<T>(mark: RequestTransaction | undefined, action: () => T): T {
  return mark?.payload instanceof OrmTransaction ? mark.payload.run(action) : action();
}

export function joinRequests(client: Client, joined: Joined): void {
  const { _request: start, _requestHandler: handler } = client;
  client._request = function (request) {
    if (request.transaction) return runMarked(request.transaction, () => start.call(this, request));
    const isInScope = joined.database.currentScope !== undefined;
    return start.call(this, isInScope ? { ...request, transaction: CALLERS_TRANSACTION } : request);
  };

  // A loader sends all the batches of a tick in the context of its first request, so each place has its own.
  const unscoped = handler.dataloader;
  const Loader = unscoped.constructor as new (options: object) => DataLoader;
  const unkeyed: Loaders = new WeakMap([[NO_SCOPE, unscoped]]);
  // Under a router, so does each key. A batch lasts for a tick, so these need not be kept for longer.
  const keyed = new Map<string, Loaders>();
  const loadersOf = (key: string | undefined): Loaders => {
    if (key === undefined) return unkeyed;
    if (keyed.size === 0) process.nextTick(() => keyed.clear());
    let loaders = keyed.get(key);
    if (!loaders) keyed.set(key, (loaders = new WeakMap()));
    return loaders;
  };
  const load = (request: Request): Promise<unknown> => {
    const loaders = loadersOf(routerOf(joined.database.profile.adapter)?.keyIn(currentContext()));
    const place = placeOf(joined.database) ?? NO_SCOPE;
    let loader = loaders.get(place);
    if (!loader) loaders.set(place, (loader = new Loader(unscoped.options)));
    return loader.request(request);
  };
  Object.assign(handler, {
    dataloader: {
      options: unscoped.options,
      request: (request: Request) =>
        request.transaction?.id === SCOPE_ID
          ? runMarked(request.transaction, () => load({ ...request, transaction: undefined }))
          : load(request),
    },
  });
}

/** What the caller has in common with all those whose statements could run in its place. */
function placeOf({ profile }: JoinedDatabase): object | undefined {
  const context = currentContext();
  // Statements from outside a use() callback wait for it to end.
  if (loansIn(context).length > 0) return context;
  const scope = bindingFor(context, joiningAdapter(profile.adapter, context))?.scope;
  return scope?.acceptingScope?.unit ?? scope;
}
