import type { QueryConfig, QueryResult, QueryResultRow } from 'pg';
import type {
  AdapterConnection,
  CommitReply,
  ConnectionHost,
  TransactionDefinition,
  TransactionTrouble,
} from '../adapter/adapter';
import { type Failure, IllegalTransactionStateError } from '../errors';
import { isolationClause, type SavepointAction, savepointCommands } from '../sql/commands';
import { loanIsOver, transactionLeftOpen } from '../statement/connection-errors';
import type { Loan } from '../statement/lend';
import { CLEAN_UP_TIMEOUT, finishesWithin } from '../timing/deadline';
import { Wakeup } from '../timing/wakeup';
import { sendCancelRequest } from './cancel-request';
import { type Client, type DriverPool, sqlStateOf } from './driver';
import { guardClient, type LentClient } from './lent-client';
import { TransactionWatch } from './transaction-watch';

/** Connection exceptions and "statement completion unknown", with which a proxy can answer COMMIT. */
const DOUBTFUL_STATES = /^08|^40003$/;

/** One pooled pg client, for as long as it is checked out. */
export class PgConnection implements AdapterConnection {
  readonly #pool: DriverPool;
  readonly #client: Client;
  readonly #host: ConnectionHost;
  readonly #watch: TransactionWatch;
  readonly #changed = new Wakeup();
  #name: string | undefined;
  #lost: Failure | undefined;

  constructor(pool: DriverPool, client: Client, host: ConnectionHost) {
    this.#pool = pool;
    this.#client = client;
    this.#host = host;
    this.#watch = new TransactionWatch(client.connection);
    client.on('error', this.#onError);
    client.on('drain', this.#onDrain);
  }

  get trouble(): TransactionTrouble | undefined {
    return this.#watch.trouble;
  }

  async begin({ isolation, readOnly, name }: TransactionDefinition): Promise<void> {
    const level = isolation ? ` ${isolationClause(isolation)}` : '';
    this.#name = name;
    await this.#send(`BEGIN${level}${readOnly ? ' READ ONLY' : ''}`);
    if (this.#watch.wasBegunTwice) {
      throw new IllegalTransactionStateError(
        'The pool gave a connection that was in a transaction already, so it was destroyed. Look for code ' +
          'that releases a client between its BEGIN and its COMMIT.',
        { transactionName: name },
      );
    }
    this.#watch.isInTransaction = true;
  }

  async commit(): Promise<CommitReply> {
    this.#watch.isInTransaction = false;
    try {
      // In a failed transaction COMMIT succeeds, and only its tag tells that it rolled back.
      const { command } = await this.#send('COMMIT');
      return { outcome: command === 'COMMIT' ? 'committed' : 'rolled-back' };
    } catch (error) {
      const state = sqlStateOf(error);
      if (this.#lost || !state || DOUBTFUL_STATES.test(state)) throw error;
      return { outcome: 'rolled-back', error };
    }
  }

  async rollback(): Promise<void> {
    this.#watch.isInTransaction = false;
    await this.#send('ROLLBACK');
  }

  async savepoint(action: SavepointAction, name: string): Promise<void> {
    this.#watch.isOwnCommand = true;
    try {
      await this.#send(savepointCommands(action, name).join('; '));
    } finally {
      this.#watch.isOwnCommand = false;
    }
  }

  cancel(): Promise<void> {
    return sendCancelRequest(this.#pool, this.#client);
  }

  async query<Row extends QueryResultRow>(config: QueryConfig): Promise<QueryResult<Row>> {
    this.#noteSent(config.text);
    const result = await this.#send(config);
    this.#refuseOpenTransaction();
    return result as QueryResult<Row>;
  }

  lend(objection: () => Error | undefined): Loan<LentClient> {
    let isOver = false;
    return {
      native: guardClient(this.#client, this.#name, (text) => {
        const refusal = isOver || this.#watch.isOver || this.#lost ? loanIsOver(this.#name) : objection();
        if (!refusal) this.#noteSent(text);
        return refusal;
      }),
      end: async () => {
        isOver = true;
        await this.#quiet();
        this.#refuseOpenTransaction();
      },
    };
  }

  release(destroy: boolean): void {
    const client = this.#client;
    const isDoubtful = destroy || !!this.#lost || this.#watch.status !== 'I' || !client.readyForQuery;
    this.#lost ??= { error: new Error('The connection has been released.') };
    this.#changed.notify();
    this.#watch.stop();
    client.off('error', this.#onError);
    client.off('drain', this.#onDrain);
    client.release(isDoubtful);
    // pg says goodbye and waits for the server to hang up, which a stalled network never does.
    if (isDoubtful) client.connection.stream.destroy();
  }

  async #send(query: QueryConfig | string): Promise<QueryResult> {
    // Once released, the client may be another transaction's.
    if (this.#lost) throw this.#lost.error;
    let wasRefusedAtOnce = false as boolean;
    try {
      return await new Promise((resolve, reject) => {
        let isSubmitting = true;
        this.#client.query(query, (error: Error | null, result) => {
          wasRefusedAtOnce ||= isSubmitting;
          if (error) reject(error);
          else resolve(result);
        });
        isSubmitting = false;
      });
    } catch (error) {
      await this.#recover(error, wasRefusedAtOnce);
      throw error;
    }
  }

  /** pg reports an error before the exchange is over. Waits until the transaction's state is known. */
  async #recover(error: unknown, wasRefusedAtOnce: boolean): Promise<void> {
    if (sqlStateOf(error)) return this.#quiet();
    if (this.#lost || this.#client.readyForQuery) return;
    // A value that pg could not encode. Older versions never finish that exchange.
    if (wasRefusedAtOnce && (await finishesWithin(CLEAN_UP_TIMEOUT, this.#quiet()))) return;
    // pg's query_timeout stops waiting but leaves the statement running, and it could still take effect.
    this.cancel().catch(() => undefined);
    this.#onError(error);
  }

  async #quiet(): Promise<void> {
    while (!this.#lost && !this.#client.readyForQuery) await this.#changed.wait();
  }

  #noteSent(text: unknown): void {
    if (this.#watch.isInTransaction && !this.#lost) this.#watch.unanswered.push(text);
  }

  #refuseOpenTransaction(): void {
    if (!this.#watch.isInTransaction && this.#watch.status !== 'I') throw transactionLeftOpen();
  }

  readonly #onError = (error: unknown): void => {
    if (this.#lost) return;
    this.#lost = { error: this.#watch.serverError ?? error };
    this.#changed.notify();
    this.#host.lost(this.#lost.error);
  };

  readonly #onDrain = (): void => {
    if (!this.#lost) this.#watch.unanswered.length = 0;
    this.#changed.notify();
  };
}
