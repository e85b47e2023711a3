/** Sends each of Prisma's operations to its transaction, and keeps its batches inside one. */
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
  const loaders = new WeakMap<object, DataLoader>();
  const load = (request: Request): Promise<unknown> => {
    const place = placeOf(joined.database);
    if (!place) return unscoped.request(request);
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
  const scope = bindingFor(context, profile.adapter)?.scope;
  return scope?.acceptingScope?.unit ?? scope;
}
