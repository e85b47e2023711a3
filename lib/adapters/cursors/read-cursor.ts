import {
  concat,
  concatMap,
  defer,
  finalize,
  ignoreElements,
  noop,
  type Observable,
  of,
  repeat,
  takeWhile,
} from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';
import { statement } from '../../core/statement/statement';

/** One pass over a result that stays on the server. Each call is a statement of its own. */
export interface Cursor<Connection, Row> {
  /** Opens the cursor on first use. Gives `size` rows, or fewer if they are the last. */
  fetch(connection: Connection, size: number): Promise<Row[]>;
  /** Called after any `fetch`, even one that failed, unless the transaction is ending. */
  close(connection: Connection): Promise<void> | void;
}

/** Reads to the end and emits the number of rows. The handler's statements can run between two fetches. */
export function readCursor<Connection extends AdapterConnection, Row>(
  adapter: TransactionAdapter<Connection>,
  cursor: Cursor<Connection, Row>,
  batchSize: number,
  handle: (rows: Row[]) => Observable<never>,
): Observable<number> {
  let isOpen = false;
  let total = 0;

  const fetch = statement(adapter, (connection) => {
    isOpen = true;
    return cursor.fetch(connection, batchSize);
  });
  const close = statement(adapter, (connection) => {
    isOpen = false;
    return cursor.close(connection);
  });

  const batches = fetch.pipe(
    concatMap((rows) => {
      // The handler may empty the array.
      const { length } = rows;
      total += length;
      return concat(length > 0 ? handle(rows) : [], of(length));
    }),
    repeat(),
    takeWhile((length) => length === batchSize),
  );
  return concat(
    concat(batches, close).pipe(
      ignoreElements(),
      // If this is refused, the transaction or savepoint is ending and takes the cursor with it.
      finalize(() => {
        if (isOpen) close.subscribe({ error: noop });
      }),
    ),
    defer(() => of(total)),
  );
}
