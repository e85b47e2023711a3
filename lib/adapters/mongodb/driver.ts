/** The private parts of the driver that the adapter uses. Each is checked first, and has a fallback. */
import type { AbstractCursor, ClientSession, Document, MongoClient } from 'mongodb';
import { noop } from 'rxjs';

export type TransactionState =
  | 'NO_TRANSACTION'
  | 'STARTING_TRANSACTION'
  | 'TRANSACTION_IN_PROGRESS'
  | 'TRANSACTION_COMMITTED'
  | 'TRANSACTION_COMMITTED_EMPTY'
  | 'TRANSACTION_ABORTED';

export interface SessionInternals {
  readonly transaction: {
    readonly state: TransactionState;
    /** Only a sharded cluster gives one. With it, any mongos can find out how a commit ended. */
    readonly recoveryToken: Document | undefined;
    transition(state: TransactionState): void;
  };
  /** Goes back to 0 when the driver builds a transaction's first command. */
  readonly txnNumberIncrement: number;
  /** The driver sets `isDirty` after a network error, and never reuses the id of such a session. */
  readonly serverSession: { isDirty: boolean };
}

/** The private members of a new session, if they are all as expected. */
export function internalsOf(session: ClientSession): SessionInternals | undefined {
  const { transaction, txnNumberIncrement, serverSession } = session as unknown as Partial<SessionInternals>;
  const isKnown =
    transaction?.state === 'NO_TRANSACTION' &&
    typeof transaction.transition === 'function' &&
    'recoveryToken' in transaction &&
    txnNumberIncrement === 0 &&
    serverSession?.isDirty === false;
  return isKnown ? (session as unknown as SessionInternals) : undefined;
}

/** Behind a load balancer, all of a transaction's commands use one socket. Elsewhere there is none. */
export function pinnedSocketOf(session: ClientSession): { destroy(): void } | undefined {
  const socket = (session as { pinnedConnection?: { destroy?: unknown } }).pinnedConnection;
  return typeof socket?.destroy === 'function' ? (socket as { destroy(): void }) : undefined;
}

/**
 * Takes the cursors that are still open on the session `lent` from the client, which would keep them until
 * it closes. If the driver has no such list, they are left to the server's timeout.
 */
export function takeCursors(client: MongoClient, lent: ClientSession): AbstractCursor[] {
  const active = (client as { s?: { activeCursors?: unknown } }).s?.activeCursors;
  if (!(active instanceof Set)) return [];
  const cursors = [...(active as Set<AbstractCursor>)].filter(
    (cursor) => Reflect.get(cursor, 'cursorSession') === lent,
  );
  for (const cursor of cursors) active.delete(cursor);
  return cursors;
}

/**
 * Closes a cursor on its server, through a copy. The cursor itself must go on failing for its ended session:
 * once closed, it would tell a late reader that there are no more documents.
 */
export function killCursor(cursor: AbstractCursor, session: ClientSession): Promise<void> {
  const copy = Object.create(cursor, {
    cursorSession: { value: session },
    emit: { value: noop },
  }) as typeof cursor;
  return copy.close();
}
