import type { AbstractCursor } from 'mongodb';
import { noop } from 'rxjs';
import type { Cursor } from '../cursors/read-cursor';
import { CLEAN_UP_TIMEOUT, finishesWithin } from '../../core/timing/deadline';
import type { OperationBinding, MongoConnection } from './mongo-connection';

/** One of the driver's cursors. Outside a transaction it has a session of its own, and holds no socket. */
export class MongoCursor<Row> implements Cursor<MongoConnection, Row> {
  readonly #open: (connection: MongoConnection) => (binding: OperationBinding) => AbstractCursor<Row>;
  readonly #controller = new AbortController();
  #cursor: AbstractCursor<Row> | undefined;
  #fetching: Promise<unknown> | undefined;

  /** `open` vets the read, and gives the function that starts it. */
  constructor(open: (connection: MongoConnection) => (binding: OperationBinding) => AbstractCursor<Row>) {
    this.#open = open;
  }

  fetch(connection: MongoConnection, size: number): Promise<Row[]> {
    const start = this.#open(connection);
    return (this.#fetching = connection.run(async (binding) => {
      const cursor = (this.#cursor ??= start(binding));
      if (connection.isInTransaction) connection.cursors.add(cursor);
      const rows: Row[] = [];
      while (rows.length < size && (await cursor.hasNext())) {
        for (const row of cursor.readBufferedDocuments(size - rows.length)) rows.push(row);
      }
      return rows;
    }, this.#controller));
  }

  /** The read's result does not depend on this, and the server drops an idle cursor by itself. */
  async close(connection: MongoConnection): Promise<void> {
    await finishesWithin(CLEAN_UP_TIMEOUT, this.#close(connection));
  }

  async #close(connection: MongoConnection): Promise<void> {
    // Outside a transaction nothing else makes this wait, and the cursor's id may still be on its way.
    await this.#fetching?.catch(noop);
    if (!this.#cursor) return;
    connection.cursors.delete(this.#cursor);
    await this.#cursor.close();
  }
}
