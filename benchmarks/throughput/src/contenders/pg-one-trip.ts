import type { Connection, Submittable } from 'pg';
import type { Order } from '../workloads/orders.js';
import { CREDIT, DEBIT, type Statement } from '../workloads/statements.js';
import type { ContenderOptions, OpenContender } from './contender.js';
import { createPool } from './pg-pool.js';

const prepared = new WeakSet<Connection>();

/** Both updates before one Sync, which PostgreSQL runs as one transaction. No result is read. */
class Transfer implements Submittable {
  readonly #order: Order;
  readonly #named: boolean;
  readonly handleReadyForQuery: () => void;
  readonly handleError: (error: Error) => void;

  constructor(order: Order, named: boolean, resolve: () => void, reject: (error: Error) => void) {
    this.#order = order;
    this.#named = named;
    this.handleReadyForQuery = resolve;
    this.handleError = reject;
  }

  submit(connection: Connection): void {
    const { from, to, debit, credit } = this.#order;
    connection.stream.cork();
    if (this.#named && !prepared.has(connection)) {
      for (const { name, numbered } of [DEBIT, CREDIT]) parse(connection, name, numbered);
      prepared.add(connection);
    }
    this.#send(connection, DEBIT, [debit, from]);
    this.#send(connection, CREDIT, [credit, to]);
    connection.sync();
    connection.stream.uncork();
  }

  handleCommandComplete(): void {}

  #send(connection: Connection, { name, numbered }: Statement, values: (number | null)[]): void {
    if (!this.#named) parse(connection, '', numbered);
    const texts = values.map((value) => value?.toString());
    connection.bind({ statement: this.#named ? name : '', values: texts }, true);
    connection.execute(null, true);
  }
}

const parse = (connection: Connection, name: string, text: string) =>
  connection.parse({ name, text, types: [] }, true);

export function open(url: string, { named = false }: ContenderOptions): OpenContender {
  const pool = createPool(url);
  async function transfer(order: Order): Promise<void> {
    const client = await pool.connect();
    try {
      await new Promise<void>((resolve, reject) => client.query(new Transfer(order, named, resolve, reject)));
    } finally {
      client.release();
    }
  }
  return { workloads: { transfer }, close: () => pool.end() };
}
