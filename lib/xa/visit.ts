import { noop } from 'rxjs';
import { acquireTimeoutOf } from '../adapter/adapter-options';
import { Session } from '../connection/session';
import type { Supervisor } from '../connection/supervisor';
import type { SqlConnection } from '../sql/sql-connection';
import { finishesWithin } from '../timing/deadline';
import { onAbort } from '../timing/on-abort';
import type { Ask, Resource } from './dialect';

/** On whose behalf a database is visited. */
export interface Visitor {
  readonly supervisor: Supervisor;
  readonly signal?: AbortSignal;
}

/** A connection that is borrowed outside any transaction. */
export interface Visit {
  readonly database: string;
  /** Gives the connection up if no answer comes within the adapter's `acquireTimeout`. */
  readonly ask: Ask;
  /** Cancels the command after `ms`, and gives false if that had to be done. */
  attempt(sql: string, ms: number): Promise<boolean>;
}

export async function visit<T>(
  { adapter, dialect }: Resource,
  { supervisor, signal }: Visitor,
  work: (visit: Visit) => Promise<T>,
): Promise<T> {
  signal?.throwIfAborted();
  const session = new Session({ adapter, name: undefined, supervisor, enclosing: [] });
  const leave = (): void => {
    session.isSoiled = true;
    void session.close();
  };
  const stopListening = signal && onAbort(signal, leave);
  supervisor.hold();
  try {
    const connection = await session.borrow(adapter);
    const ask = askerOn(connection, acquireTimeoutOf(adapter));
    if (await dialect.normalize?.(ask)) session.isSoiled = true;
    const attempt = async (sql: string, ms: number): Promise<boolean> => {
      const asking = Promise.resolve(session.send(() => ask(sql).then(noop)));
      if (await finishesWithin(ms, asking)) return true;
      session.isSoiled = true;
      await session.interrupt(connection);
      return false;
    };
    return await work({ database: connection.database, ask, attempt });
  } finally {
    stopListening?.();
    await session.close();
    supervisor.letGo();
  }
}

/** Asks on `connection`, and gives it up if an answer takes more than `limit` ms. */
export function askerOn(connection: SqlConnection, limit: number): Ask {
  return (sql) =>
    new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        const error = new Error(`The database did not answer within ${limit} ms.`);
        reject(error);
        connection.abandon(error);
      }, limit);
      connection.ask(sql).then(
        (rows) => {
          clearTimeout(timer);
          resolve(rows.map((row) => row.map(textOfCell)));
        },
        (error: unknown) => {
          clearTimeout(timer);
          // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- the driver's errors pass through as they are
          reject(error);
        },
      );
    });
}

function textOfCell(cell: unknown): string | undefined {
  return (cell as string | number | Buffer | null)?.toString();
}
