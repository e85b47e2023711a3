/** Sending the library's own SQL, with a time limit on each answer. */
import { noop } from 'rxjs';
import type { TwoPhaseConnection } from '../../core/adapter/two-phase';
import type { SqlConnection } from './sql-connection';

export type Row = (string | undefined)[];

/** Runs a command, and gives its rows as text. */
export type Ask = (sql: string) => Promise<Row[]>;

/** Makes an `Ask` for a caller that has a time limit of its own. */
export function askOn(connection: SqlConnection): Ask {
  return (sql) => connection.ask(sql).then(textOfRows);
}

/** Makes an `Ask` that abandons `connection` if an answer takes more than `limit` ms. */
export function askWithin(connection: SqlConnection, limit: number): Ask {
  return (sql) => answeredWithin(limit, connection, connection.ask(sql)).then(textOfRows);
}

/** Waits for an exchange on `connection`, and abandons the connection if that takes more than `limit` ms. */
export function answeredWithin<T>(
  limit: number,
  connection: TwoPhaseConnection,
  exchange: Promise<T>,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      const error = new Error(`The database did not answer within ${limit} ms.`);
      reject(error);
      // Closing the connection does not stop a command that waits for a lock.
      connection.cancel?.().catch(noop);
      connection.abandon(error);
    }, limit);
    const stop = (): void => clearTimeout(timer);
    exchange.then(stop, stop);
    exchange.then(resolve, reject);
  });
}

export function textOfRows(rows: unknown[][]): Row[] {
  return rows.map((row) => row.map((cell) => (cell as string | number | Buffer | null)?.toString()));
}
