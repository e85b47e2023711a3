import type { QueryConfig, QueryResult } from 'pg';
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
import type { TransactionAdapter } from '../adapter/adapter';
import { statement } from '../statement/statement';
import type { PgConnection } from './pg-connection';

let cursors = 0;

/**
 * Reads through a server-side cursor of the subscriber's transaction, and emits the number of rows.
 * Each FETCH is a statement of its own, so the handler's statements can run between them.
 */
export function readCursor(
  adapter: TransactionAdapter<PgConnection>,
  config: QueryConfig & { readonly rowMode?: string },
  batchSize: number,
  handle: (rows: never[]) => Observable<unknown>,
): Observable<number> {
  return defer(() => {
    const name = `rxtx_cursor_${++cursors}`;
    const { text, values, types, rowMode } = config;
    let state: 'unsent' | 'declaring' | 'open' | 'closed' = 'unsent';
    let total = 0;

    const declare = statement(adapter, async (connection) => {
      state = 'declaring';
      await connection.query({ text: `DECLARE ${name} NO SCROLL CURSOR FOR ${text}`, values });
      state = 'open';
    });
    const fetch = statement(adapter, (connection): Promise<QueryResult> => {
      const query = { text: `FETCH ${batchSize} FROM ${name}`, types, rowMode };
      return connection.query(query);
    });
    const close = statement(adapter, async (connection) => {
      const isOpen = state === 'open' && !connection.trouble;
      state = 'closed';
      if (isOpen) await connection.query({ text: `CLOSE ${name}` });
    });

    const batches = fetch.pipe(
      concatMap(({ rows }) => {
        total += rows.length;
        return concat(rows.length > 0 ? handle(rows as never[]).pipe(ignoreElements()) : [], of(rows.length));
      }),
      repeat(),
      takeWhile((length) => length === batchSize),
    );
    return concat(
      concat(declare, batches, close).pipe(
        ignoreElements(),
        // If this is refused, the transaction or savepoint is ending and takes the cursor with it.
        finalize(() => {
          if (state === 'declaring' || state === 'open') close.subscribe({ error: noop });
        }),
      ),
      defer(() => of(total)),
    );
  });
}
