/** `withReplicas()` sends reads to a replica, which has neither a transaction's rows nor its locks. */
import type { SqlFamily } from '../../adapters/sql/sql-connection';
import { cannotJoin } from '../orm/find-database';
import type { JoinedDatabase } from '../orm/joined-database';
import { keepCacheCommitted } from './cache';
import { CALLER, type Session, sessionOf } from './internals';

/** The primary of each replica that has been changed. */
const primaries = new WeakMap<Session, Session>();

/** The sessions of the replicas, if `orm` is from `withReplicas()`. */
export function replicasOf(orm: object, family: SqlFamily): Session[] {
  if (!('$primary' in orm)) return [];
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

/** The choice is made as a statement is sent, since it can have been built or prepared outside the transaction. */
export function readFromPrimaryInTransactions(
  replica: Session,
  primary: Session,
  database: JoinedDatabase,
): void {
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
}
