import { noop, type Observable } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { Session } from '../../core/connection/session';
import type { Supervisor } from '../../core/connection/supervisor';
import { Context, runIn } from '../../core/context/context';
import { observerFor } from '../../core/context/subscribers';
import { finishesWithin } from '../../core/timing/deadline';
import { onAbort } from '../../core/timing/on-abort';
import { ColdObservable } from '../../core/transaction/cold-observable';
import { type Ask, askWithin } from './ask';
import type { SqlConnection } from './sql-connection';
import type { SqlDialect } from './sql-dialects';

/** Who supervises a borrowed connection, and the signal that closes it early. */
export interface BorrowOptions {
  readonly supervisor: Supervisor;
  readonly signal?: AbortSignal;
}

/** A connection that the library borrows for its own commands, outside any transaction. */
export interface BorrowedConnection<Connection extends AdapterConnection> {
  readonly connection: Connection;
  readonly session: Session;
  /** Marks the connection to be closed when the work ends, so that nobody else gets it from the pool. */
  readonly discard: () => void;
}

/** A borrowed connection that runs SQL. */
export interface AutocommitConnection extends Pick<BorrowedConnection<SqlConnection>, 'discard'> {
  readonly database: string;
  /** Abandons the connection if no answer comes within the adapter's `acquireTimeout`. */
  readonly ask: Ask;
  /** Runs a command, and cancels it after `ms`. Resolves with false if it had to be cancelled. */
  attempt(sql: string, ms: number): Promise<boolean>;
}

/** Borrows a connection from the adapter's pool for as long as `work` runs. */
export async function withBorrowedConnection<Connection extends AdapterConnection, T>(
  adapter: TransactionAdapter<Connection>,
  { supervisor, signal }: BorrowOptions,
  work: (borrowed: BorrowedConnection<Connection>) => Promise<T>,
): Promise<T> {
  signal?.throwIfAborted();
  const session = new Session({ adapter, name: undefined, supervisor, enclosing: [] });
  const discard = (): void => {
    session.isDirty = true;
  };
  const leave = (): void => {
    discard();
    void session.close();
  };
  const stopListening = signal && onAbort(signal, leave);
  supervisor.hold();
  try {
    return await work({ connection: await session.borrow(adapter), session, discard });
  } finally {
    stopListening?.();
    await session.close();
    supervisor.release();
  }
}

export function autocommitOn({
  connection,
  session,
  discard,
}: BorrowedConnection<SqlConnection>): AutocommitConnection {
  const ask = askWithin(connection, acquireTimeoutOf(session.adapter));
  const attempt = async (sql: string, ms: number): Promise<boolean> => {
    const asking = Promise.resolve(session.send(() => ask(sql).then(noop)));
    if (await finishesWithin(ms, asking)) return true;
    discard();
    await session.interrupt(connection);
    return false;
  };
  return { database: connection.database, ask, attempt, discard };
}

/** Borrows a connection for SQL, on which every write commits by itself. */
export function withAutocommitConnection<T>(
  { adapter, dialect }: { adapter: TransactionAdapter<SqlConnection>; dialect: SqlDialect },
  borrowOptions: BorrowOptions,
  work: (connection: AutocommitConnection) => Promise<T>,
): Promise<T> {
  return withBorrowedConnection(adapter, borrowOptions, async (borrowed) => {
    const connection = autocommitOn(borrowed);
    // `normalize` may fail with half of its changes made.
    const isChanged = await dialect.normalize?.(connection.ask).catch((error: unknown) => {
      connection.discard();
      throw error;
    });
    if (isChanged) connection.discard();
    return work(connection);
  });
}

/** Runs `work` for each subscriber, outside any transaction. Its signal aborts if the subscriber unsubscribes. */
export function outsideTransaction<T>(
  supervisor: Supervisor,
  work: (borrowOptions: BorrowOptions) => Promise<T>,
): Observable<T> {
  return new ColdObservable((subscriber) => {
    const observer = observerFor(subscriber);
    const controller = new AbortController();
    runIn(Context.EMPTY, () => work({ supervisor, signal: controller.signal })).then(
      (result) => {
        observer.next(result);
        observer.complete();
      },
      (error: unknown) => observer.error(error),
    );
    return () => controller.abort();
  });
}
