import { isCollection } from './entities';
import type { JoinedOrm } from './joined-orm';
import { stateOf } from './manager-state';
import type { EntityManager, Loader } from './orm-types';
import { override } from './override';

/** Where version 6 keeps a manager's DataLoaders. */
const LOADERS = ['refLoader', 'colLoader', 'colLoaderMtoN'];

interface Lazy {
  load(options: object): Promise<unknown>;
  loadCount(options: object): Promise<number>;
}

/**
 * A batch runs in the context of its first caller. So a load joins one only where all callers have the same: in
 * no transaction, or in the innermost savepoint of the manager's own.
 */
export function guardLoaders(em: EntityManager, orm: JoinedOrm): void {
  const mayBatch = (): boolean => {
    const scope = orm.currentScope;
    const { owner } = stateOf(em);
    return scope ? owner === scope.owner && !orm.contextOf(scope).isOutOfTurn(scope) : !owner;
  };
  for (const name of LOADERS) {
    const loader = Reflect.get(em, name) as Loader | undefined;
    if (loader) override(loader, 'load', (load) => (key) => (mayBatch() ? load(key) : loadAlone(key)));
  }
  if (!('getDataLoader' in em)) return;
  override(em as { getDataLoader(type: string): Promise<Loader> }, 'getDataLoader', (get) => (type) => {
    if (mayBatch()) return get(type);
    const count: Loader['load'] = ([lazy, options]) =>
      (lazy as Lazy).loadCount({ ...options, refresh: true, dataloader: false });
    return Promise.resolve({ load: type === 'count' ? count : loadAlone });
  });
}

async function loadAlone([lazy, given]: Parameters<Loader['load']>[0]): Promise<unknown> {
  const options = { ...given, dataloader: false };
  if (!isCollection(lazy)) return (lazy as Lazy).load(options);
  await lazy.init(options);
  return lazy.getItems(false);
}
