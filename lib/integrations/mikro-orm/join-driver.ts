/** Joins what lies under the entity managers: the driver and its connection. */
import type { OrmTransaction } from '../orm/orm-transaction';
import { forkedBeforeJoining, hasSessionContext } from './errors';
import type { JoinedOrm } from './joined-orm';
import { guardLoaders } from './loaders';
import type { Connection, EntityManager, TransactionOptions } from './orm-types';
import { override } from './override';
import { scopeOptionsOf } from './own-transactions';

export function joinDriver(global: EntityManager, orm: JoinedOrm, prototype: EntityManager): void {
  const driver = global.getDriver();
  const isJoined = (em: EntityManager): boolean => Object.prototype.isPrototypeOf.call(prototype, em);
  // A replica is in no transaction.
  override(
    driver,
    'getConnection',
    (get) => (type) => get(type === 'read' && orm.isInTransaction ? 'write' : type),
  );
  override(
    driver,
    'createEntityManager',
    (create) => (useContext) => joinManager(create(useContext), orm, prototype),
  );
  override(
    driver,
    'find',
    (find) => (name, where, options) =>
      options?.em && !isJoined(options.em) && orm.currentScope
        ? Promise.reject(forkedBeforeJoining())
        : find(name, where, options),
  );
  // An older fork has no method of ours, so this event is the only sign of its create().
  global.getEventManager().registerSubscriber({
    onInit({ em }: { readonly em: EntityManager }) {
      if (!isJoined(em) && orm.currentScope) throw forkedBeforeJoining();
    },
  });
  joinConnection(driver.getConnection('write'), orm, isJoined);
}

export function joinManager(em: EntityManager, orm: JoinedOrm, prototype: EntityManager): EntityManager {
  Object.setPrototypeOf(em, prototype);
  guardLoaders(em, orm);
  return em;
}

/** A flush outside a transaction opens one on the connection, and so can users. */
function joinConnection(
  connection: Connection,
  orm: JoinedOrm,
  isJoined: (em: EntityManager) => boolean,
): void {
  const begun = new WeakMap<object, OrmTransaction>();

  const check = ({ sessionContext, eventBroadcaster }: TransactionOptions): void => {
    if (sessionContext) throw hasSessionContext();
    if (eventBroadcaster && orm.currentScope && !isJoined(eventBroadcaster.em)) throw forkedBeforeJoining();
  };

  override(
    connection,
    'execute',
    (execute) => (query, params, method, context, log) =>
      orm.runWith(context, () => execute(query, params, method, context, log)),
  );

  override(connection, 'transactional', (native) => async (work, options = {}) => {
    if (orm.usesOwnPool) return native(work, options);
    check(options);
    const flushing = options.eventBroadcaster?.em;
    const scopeOptions = scopeOptionsOf(options);
    orm.isOpeningForFlush = flushing !== undefined;
    try {
      // eslint-disable-next-line @typescript-eslint/return-await -- the scope opens in this call
      return orm.runWith(options.ctx, () =>
        orm.database.transaction(scopeOptions, (transaction) => {
          orm.isOpeningForFlush = false;
          const { scope } = transaction;
          const isFlush = flushing && scope.role === 'owner';
          return work(isFlush ? orm.contextOf(scope).admitFlush(flushing) : orm.contextFor(transaction));
        }),
      );
    } finally {
      orm.isOpeningForFlush = false;
    }
  });

  override(connection, 'begin', (native) => async (options = {}) => {
    if (orm.usesOwnPool) return native(options);
    check(options);
    const transaction = await orm.runWith(options.ctx, () => orm.database.begin(scopeOptionsOf(options)));
    const context = orm.contextFor(transaction);
    begun.set(context, transaction);
    return context;
  });
  for (const end of ['commit', 'rollback'] as const)
    override(
      connection,
      end,
      (native) =>
        (context, ...rest) =>
          begun.get(context)?.[end]() ?? native(context, ...rest),
    );
}
