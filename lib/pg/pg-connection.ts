import type { QueryResult, QueryResultRow } from 'pg';
import { noop } from 'rxjs';
import type {
  CommitReply,
  ConnectionHost,
  TransactionDefinition,
  TransactionTrouble,
} from '../adapter/adapter';
import { type SavepointAction, savepointCommands } from '../sql/commands';
import type { SqlConnection } from '../sql/sql-connection';
import { loanIsOver, transactionLeftOpen } from '../statement/connection-errors';
import type { Loan } from '../statement/lend';
import { sendCancelRequest } from './cancel-request';
import { Conversation, type Owner } from './conversation';
import { type Client, type DriverPool, sqlStateOf } from './driver';
import { guardClient, type LentClient } from './lent-client';
import { begunTwice } from './pg-errors';
import type { Statement } from './query-config';
import { addSavepoint, beginRider, type Rider, ROLLBACK } from './riders';
import type { Tap } from './tap';

/** Connection exceptions and "statement completion unknown", with which a proxy can answer COMMIT. */
const DOUBTFUL_STATES = /^08|^40003$/;

/** Enough to fill a network's round trip, and few enough that a rollback does not wait long for the rest. */
const PIPELINE_DEPTH = 64;

const AS_TEXT: Statement['config'] = { rowMode: 'array', types: { getTypeParser: () => String } };
const COMMITTED: CommitReply = { outcome: 'committed' };

/** One pooled pg client, for as long as it is checked out. */
export class PgConnection implements SqlConnection, Owner {
  readonly #pool: DriverPool;
  readonly #client: Client;
  readonly #tap: Tap;
  readonly #host: ConnectionHost;
  readonly #conversation: Conversation;
  #name: string | undefined;
  #begin: Rider | undefined;
  #loans = 0;

  constructor(pool: DriverPool, client: Client, tap: Tap, host: ConnectionHost) {
    this.#pool = pool;
    this.#client = client;
    this.#tap = tap;
    this.#host = host;
    this.#conversation = new Conversation(client, tap, this);
  }

  get trouble(): TransactionTrouble | undefined {
    return this.#conversation.watch.trouble;
  }

  /** pg's query_timeout would count the time that a statement spends behind the others. */
  get pipelineDepth(): number {
    const { pipeline, connectionParameters } = this.#client;
    return pipeline && !connectionParameters.query_timeout && this.#conversation.watch.hasWitness
      ? PIPELINE_DEPTH
      : 1;
  }

  get serverSession(): object {
    return this.#client;
  }

  get database(): string {
    return this.#client.database ?? '';
  }

  get isLost(): boolean {
    return this.#conversation.lost !== undefined;
  }

  /** BEGIN is still waiting for a statement, so the server has nothing to commit or roll back. */
  get #isUnbegun(): boolean {
    return this.#begin !== undefined && this.#conversation.riders[0] === this.#begin;
  }

  begin(definition: TransactionDefinition): Promise<void> | undefined {
    const conversation = this.#conversation;
    // The pool's 'connect' listener may have a statement under way.
    if (!conversation.isIdle && !conversation.lost)
      return conversation.quiet().then(() => this.begin(definition));
    if (this.#tap.status !== 'I') throw begunTwice();
    this.#name = definition.name;
    this.#begin = beginRider(definition, this.#client.pipeline === true);
    conversation.riders.push(this.#begin);
    conversation.watch.isInTransaction = true;
    return undefined;
  }

  flush(): Promise<void> | undefined {
    return this.#conversation.riders.length > 0
      ? this.#conversation.send({ text: '' }).then(noop)
      : undefined;
  }

  commit(text = 'COMMIT'): Promise<CommitReply> {
    if (!this.#leaveTransaction()) return Promise.resolve(COMMITTED);
    return this.#conversation
      .send({ text, values: undefined, config: undefined })
      .then(replyToCommit, (error: unknown) => {
        const state = sqlStateOf(error);
        if (this.#conversation.lost || !state || DOUBTFUL_STATES.test(state)) throw error;
        return { outcome: 'rolled-back', error };
      });
  }

  async rollback(): Promise<void> {
    if (this.#leaveTransaction()) await this.#conversation.send({ text: 'ROLLBACK' });
  }

  savepoint(action: SavepointAction, name: string): Promise<void> | undefined {
    const { isIdle, riders } = this.#conversation;
    // In a failed transaction SAVEPOINT fails, and that is for its statement to hear.
    const mayRide = isIdle && this.#loans === 0 && (action === 'rollback' || !this.trouble);
    return mayRide && addSavepoint(riders, action, name) ? undefined : this.#sendSavepoint(action, name);
  }

  cancel(): Promise<void> {
    return sendCancelRequest(this.#pool, this.#client);
  }

  ask(text: string): Promise<unknown[][]> {
    // pg is quicker with a text than with a config, which only rows need.
    const config = /^SELECT|RETURNING/.test(text) ? AS_TEXT : undefined;
    return this.#conversation
      .send({ text, config })
      .then(({ rows }) => (config ? (rows as unknown[][]) : []));
  }

  abandon(error: unknown): void {
    this.#conversation.lose(error);
  }

  lost(error: unknown): void {
    this.#host.lost(error);
  }

  /** With `prepare`, a statement that has values and no name of its own gets one. */
  query<Row extends QueryResultRow>(statement: Statement, prepare = false): Promise<QueryResult<Row>> {
    const { watch } = this.#conversation;
    if (watch.isOver) return Promise.reject(loanIsOver(this.#name));
    const mayName = prepare && statement.config?.name === undefined && !!statement.values?.length;
    const result = mayName ? this.#sendPrepared(statement) : this.#conversation.send(statement);
    return (watch.isInTransaction ? result : result.then(this.#refuseOpenTransaction)) as Promise<
      QueryResult<Row>
    >;
  }

  lend(objection: () => Error | undefined): Loan<LentClient> {
    const conversation = this.#conversation;
    let isOver = false;
    this.#loans++;
    return {
      native: guardClient(this.#client, this.#name, {
        objection: () =>
          isOver || conversation.watch.isOver || conversation.lost ? loanIsOver(this.#name) : objection(),
        submit: (text, query) => conversation.submit(text, query),
      }),
      end: async () => {
        isOver = true;
        await conversation.quiet();
        this.#loans--;
        if (!conversation.watch.isInTransaction) this.#refuseOpenTransaction(undefined);
      },
    };
  }

  release(destroy: boolean): void {
    const isDoubtful = destroy || !this.#conversation.isClean;
    this.#conversation.stop();
    this.#client.release(isDoubtful);
    // pg says goodbye and waits for the server to hang up, which a stalled network never does.
    if (isDoubtful) this.#client.connection.stream.destroy();
  }

  /** Returns whether the server has a transaction to end. Its end releases the savepoints too. */
  #leaveTransaction(): boolean {
    const isBegun = !this.#isUnbegun;
    this.#conversation.riders.length = 0;
    this.#conversation.watch.isInTransaction = false;
    return isBegun;
  }

  async #sendSavepoint(action: SavepointAction, name: string): Promise<void> {
    const { watch } = this.#conversation;
    watch.isOwnCommand = true;
    try {
      await this.#conversation.send({ text: savepointCommands(action, name).join('; ') });
    } finally {
      watch.isOwnCommand = false;
    }
  }

  /** A statement that turns out stale is prepared afresh, and sent again if nothing else is lost by that. */
  #sendPrepared(statement: Statement): Promise<QueryResult> {
    const conversation = this.#conversation;
    const { statements } = this.#tap;
    const { isInTransaction } = conversation.watch;
    const isFirst = !isInTransaction || this.#isUnbegun;
    const { text } = statement;
    const name = statements.nameFor(text, !isInTransaction || (isFirst && this.pipelineDepth === 1));
    if (!name) return conversation.send(statement);

    const wasOnServer = statements.isOnServer(name);
    const { riders, submitted } = conversation;
    return conversation.send(statement, name, (error) => {
      const isAlone = isFirst && conversation.submitted === submitted + 1;
      if (!statements.noteRefusal(text, error, wasOnServer) || !isAlone) return undefined;
      if (isInTransaction) conversation.riders = [ROLLBACK, ...riders];
      conversation.watch.trouble = undefined;
      return conversation.send(statement, statements.nameFor(text, true));
    });
  }

  readonly #refuseOpenTransaction = <T>(result: T): T => {
    if (this.#tap.status !== 'I') throw transactionLeftOpen();
    return result;
  };
}

/** In a failed transaction COMMIT and PREPARE TRANSACTION succeed, and only the tag tells of the rollback. */
function replyToCommit({ command }: QueryResult): CommitReply {
  return command === 'COMMIT' || command === 'PREPARE' ? COMMITTED : { outcome: 'rolled-back' };
}
