/** `withReplicas()` sends reads to a replica, which has neither a transaction's rows nor its locks. */
import { noop } from 'rxjs';
import type { SqlFamily } from '../../adapters/sql/sql-connection';
import { IllegalTransactionStateError } from '../../core/errors';
import { cannotJoin } from '../orm/find-database';
import type { JoinedDatabase } from '../orm/joined-database';
import { keepCacheCommitted } from './cache';
import { CALLER, idleLoggerOf, type Session, sessionOf } from './internals';

/** The primary of each replica that has been changed. */
const primaries = new WeakMap<Session, Session>();

/** The primaries that were given to `withReplicas()`, whose result has not been joined. */
const awaitingReplicas = new WeakSet<Session>();

const COPIED = Symbol('rxjs-transactional: tells of withReplicas()');

/**
 * `withReplicas()` tells its primary nothing, and shows itself only by copying the primary's properties.
 * From then on, the primary refuses to work in a transaction until the result is joined.
 */
export function watchForReplicas(orm: object, session: Session, database: JoinedDatabase): void {
  Object.defineProperty(orm, COPIED, {
    enumerable: true,
    configurable: true,
    get() {
      // Other code may copy an instance too.
      if (/\bwithReplicas \(/.test(new Error().stack ?? '')) refuseUntilJoined(session, database);
    },
  });
}

function refuseUntilJoined(primary: Session, database: JoinedDatabase): void {
  awaitingReplicas.add(primary);
  const { prepareQuery } = primary;
  primary.prepareQuery = function (...args) {
    if (!awaitingReplicas.has(primary) || !database.currentScope) return prepareQuery?.apply(this, args);
    throw new IllegalTransactionStateError(
      `withReplicas() was applied after ${CALLER}, so this transaction's reads would go to a replica. Pass what ` +
        `it returns to ${CALLER} too.`,
    );
  };
}

/** The sessions of the replicas, if `orm` is from `withReplicas()`. */
export function replicasOf(orm: object, family: SqlFamily): Session[] | undefined {
  if (!('$primary' in orm)) return undefined;
  if (!('$replicas' in orm) || !Array.isArray(orm.$replicas)) {
    throw cannotJoin(
      CALLER,
      "This version of drizzle-orm hides the replicas of withReplicas(), so a transaction's reads would go to " +
        'them. Upgrade drizzle-orm.',
    );
  }
  const replicas = orm.$replicas.map(sessionOf);
  if (replicas.some((replica) => replica.family !== family))
    throw cannotJoin(CALLER, "One of its replicas has another driver. Give them all the primary's.");
  return replicas.map(({ session }) => session);
}

/** Has the replicas' statements go to `primary` in a transaction, and ends the refusal of `watchForReplicas`. */
export function joinReplicas(replicas: Session[], primary: Session, database: JoinedDatabase): void {
  for (const replica of replicas) readFromPrimaryInTransactions(replica, primary, database);
  awaitingReplicas.delete(primary);
}

/** The choice is made as a statement is sent, since it can have been built or prepared outside the transaction. */
function readFromPrimaryInTransactions(replica: Session, primary: Session, database: JoinedDatabase): void {
  if (replica === primary || primaries.get(replica) === primary) return;
  primaries.set(replica, primary);
  replica.client = new Proxy(replica.client, {
    get(own, key): unknown {
      const client = database.currentScope ? primary.client : own;
      const member: unknown = Reflect.get(client, key);
      return typeof member === 'function' && key !== 'constructor' ? member.bind(client) : member;
    },
    has: (own, key) => key in (database.currentScope ? primary.client : own),
  });
  if (replica.cache !== primary.cache) keepCacheCommitted(replica, database);
  refuseEarlierStatements(replica, database);
}

/** A statement that is prepared already keeps the replica's pool. It also keeps the logger, which it calls first. */
function refuseEarlierStatements(replica: Session, database: JoinedDatabase): void {
  const logger = idleLoggerOf(replica);
  if (!logger) return;
  replica.logger = { logQuery: noop };
  logger.logQuery = () => {
    if (!database.currentScope) return;
    throw new IllegalTransactionStateError(
      `A statement that was prepared on a replica before ${CALLER} would run outside this transaction. Prepare ` +
        'it after that call.',
    );
  };
}
