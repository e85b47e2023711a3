import type { QueryResultRow } from 'pg';
import type { Cursor } from '../cursors/read-cursor';
import { nextCursorName } from '../sql/commands';
import type { PgConnection } from './pg-connection';
import type { Statement } from './query-config';

/** A server-side cursor, which ends with its transaction or savepoint at the latest. */
export class PgCursor<Row extends QueryResultRow> implements Cursor<PgConnection, Row> {
  readonly #name = nextCursorName();
  readonly #select: Statement;
  #isDeclared = false;

  constructor(select: Statement) {
    this.#select = select;
  }

  async fetch(connection: PgConnection, size: number): Promise<Row[]> {
    const { text, values, config } = this.#select;
    if (!this.#isDeclared) {
      await connection.query({ text: `DECLARE ${this.#name} NO SCROLL CURSOR FOR ${text}`, values });
      this.#isDeclared = true;
    }
    const query = {
      text: `FETCH ${size} FROM ${this.#name}`,
      config: { types: config?.types, rowMode: config?.rowMode },
    };
    return (await connection.query<Row>(query)).rows;
  }

  async close(connection: PgConnection): Promise<void> {
    if (this.#isDeclared && !connection.trouble) await connection.query({ text: `CLOSE ${this.#name}` });
  }
}
