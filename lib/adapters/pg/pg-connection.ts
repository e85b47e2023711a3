import type { QueryResult, QueryResultRow } from 'pg';
import type {
  CommitReply,
  ConnectionHost,
  TransactionDefinition,
  TransactionTrouble,
} from '../../core/adapter/adapter';
import type { BatchConnection, BatchReply } from '../../core/adapter/batch-connection';
import type { SavepointAction } from '../sql/commands';
import type { PoolSettings, SqlConnection } from '../sql/sql-connection';
import { loanIsOver, transactionLeftOpen } from '../../core/statement/connection-errors';
import type { Loan } from '../../core/statement/lend';
import type { IdleLimit } from '../../core/statement/stream-watch';
import { mayBeNamed } from './batch-plan';
import { sendCancelRequest } from './cancel-request';
import { lendClient } from './client-loan';
import { ProtocolHandler, type ProtocolOwner } from './protocol-handler';
import { type Client, type DriverPool, isRefusal } from './driver';
import { canDefer } from './hand-to-pg';
import { sendBegin, sendSavepoint } from './immediate-commands';
import type { LentClient } from './lent-client';
import { alreadyInTransaction } from './pg-errors';
import { AS_TEXT, type Statement } from './query-config';
import { type QueryInternals, queryInternalsOf } from './query-internals';
import { resultsOf, sendBatch, sendOneByOne } from './send-batch';
import { sendPrepared } from './send-prepared';
import { deferSavepoint, beginCommand, deferredBegin, type DeferredCommand } from './deferred-commands';
import type { ClientInterceptor } from './client-interceptor';

/**
 * How many statements may be in flight: enough to fill a round trip, and few enough that a rollback does not
 * wait long for them.
 */
const PIPELINE_DEPTH = 64;

const COMMITTED: CommitReply = { outcome: 'committed' };

/** What the connections of one adapter share. */
export interface ConnectionSettings extends PoolSettings<DriverPool> {
  readonly prepare: boolean;
  readonly separateBegin: boolean;
}

/** One pooled pg client, for as long as it is checked out. */
export class PgConnection implements SqlConnection, BatchConnection<Statement>, ProtocolOwner {
  readonly #settings: ConnectionSettings;
  readonly #client: Client;
  readonly #interceptor: ClientInterceptor;
  readonly #host: ConnectionHost;
  readonly #protocol: ProtocolHandler;
  #name: string | undefined;
  #begin: DeferredCommand | undefined;
  #isReadOnly = false;
  #loans = 0;

  constructor(
    settings: ConnectionSettings,
    client: Client,
    interceptor: ClientInterceptor,
    host: ConnectionHost,
  ) {
    this.#settings = settings;
    this.#client = client;
    this.#interceptor = interceptor;
    this.#host = host;
    this.#protocol = new ProtocolHandler(client, interceptor, this);
  }

  get trouble(): TransactionTrouble | undefined {
    return this.#protocol.watch.trouble;
  }

  /**
   * There is no pipelining under pg's query_timeout, which would count the time that a statement spends
   * behind the others.
   */
  get pipelineDepth(): number {
    const { pipeline, connectionParameters } = this.#client;
    return pipeline && !connectionParameters.query_timeout && this.#protocol.watch.hasBeginPortal
      ? PIPELINE_DEPTH
      : 1;
  }

  get replyTimeout(): number {
    return this.#settings.replyTimeout;
  }

  get serverSession(): object {
    return this.#client;
  }

  get database(): string {
    return this.#client.database ?? '';
  }

  get isLost(): boolean {
    return this.#protocol.lost !== undefined;
  }

  /** BEGIN is still waiting for a statement, so the server has nothing to commit or roll back. */
  get #isBeginDeferred(): boolean {
    return this.#begin !== undefined && this.#protocol.deferred[0] === this.#begin;
  }

  /** Whether commands wait to travel with the next statement. */
  get #defers(): boolean {
    return !this.#settings.separateBegin && canDefer(this.#client);
  }

  begin(definition: TransactionDefinition): Promise<void> | undefined {
    const protocol = this.#protocol;
    // The pool's 'connect' listener may have a statement under way.
    if (!protocol.isIdle && !protocol.lost)
      return protocol.withReplyTimeout(protocol.whenIdle()).then(() => this.begin(definition));
    if (this.#interceptor.status !== 'I') throw alreadyInTransaction();
    this.#name = definition.name;
    this.#isReadOnly = definition.readOnly;
    if (!this.#defers) return sendBegin(protocol, beginCommand(definition));
    this.#begin = deferredBegin(beginCommand(definition), this.#client.pipeline === true);
    protocol.deferred.push(this.#begin);
    protocol.watch.isInTransaction = true;
    return undefined;
  }

  flush(): Promise<void> | undefined {
    return this.#protocol.deferred.length > 0 ? this.#protocol.flush() : undefined;
  }

  commit(text = 'COMMIT'): Promise<CommitReply> {
    if (!this.#leaveTransaction()) return Promise.resolve(COMMITTED);
    return this.#protocol
      .send({ text, values: undefined, config: undefined })
      .then(replyToCommit, (error: unknown) => {
        if (this.#protocol.lost || !isRefusal(error)) throw error;
        return { outcome: 'rolled-back', error };
      });
  }

  async rollback(): Promise<void> {
    if (this.#leaveTransaction()) await this.#protocol.send({ text: 'ROLLBACK' });
  }

  savepoint(action: SavepointAction, name: string): Promise<void> | undefined {
    const { isIdle, deferred } = this.#protocol;
    // In a failed transaction SAVEPOINT fails. It is sent at once there, so that its caller gets the error.
    const mayDefer = this.#defers && isIdle && this.#loans === 0 && (action === 'rollback' || !this.trouble);
    return mayDefer && deferSavepoint(deferred, action, name)
      ? undefined
      : sendSavepoint(this.#protocol, action, name);
  }

  cancel(): Promise<void> {
    return sendCancelRequest(this.#settings.pool, this.#client);
  }

  ask(text: string): Promise<unknown[][]> {
    // pg is quicker with a text than with a config, which only rows need.
    const config = /^SELECT|RETURNING/.test(text) ? AS_TEXT : undefined;
    return this.#protocol.send({ text, config }).then(({ rows }) => (config ? (rows as unknown[][]) : []));
  }

  abandon(error: unknown): void {
    this.#protocol.lose(error);
  }

  lost(error: unknown): void {
    this.#host.lost(error);
  }

  /** Runs a user's statement. With the adapter's `prepare`, one that has values and no name of its own gets one. */
  run<Row extends QueryResultRow>(statement: Statement): Promise<QueryResult<Row>> {
    return this.query(statement, this.#settings.prepare);
  }

  query<Row extends QueryResultRow>(statement: Statement, prepare = false): Promise<QueryResult<Row>> {
    const { watch } = this.#protocol;
    if (watch.isOver) return Promise.reject(loanIsOver(this.#name));
    this.#protocol.session.onUserStatement(statement.text, statement.values);
    // pg prepares an empty statement under a name that it does not know, and the name is then taken for good.
    const name = statement.text === '' && statement.config?.name;
    if (name && !this.#interceptor.statements.isOnServer(name)) this.#protocol.session.markDirty();
    const mayName = prepare && canDefer(this.#client) && mayBeNamed(statement);
    const result = mayName
      ? sendPrepared(
          this.#protocol,
          this.#interceptor.statements,
          statement,
          this.#isBeginDeferred,
          this.pipelineDepth,
        )
      : this.#protocol.send(statement);
    return (watch.isInTransaction ? result : result.then(this.#refuseOpenTransaction)) as Promise<
      QueryResult<Row>
    >;
  }

  batch(statements: readonly Statement[]): Promise<unknown[]> {
    if (this.#protocol.watch.isOver) return Promise.reject(loanIsOver(this.#name));
    return queryInternalsOf(this.#client)
      ? this.#sendBatch(statements, false).then((reply) => resultsOf(reply, this.#protocol))
      : sendOneByOne(statements, (statement) => this.run(statement));
  }

  /** A proxy that needs `separateBegin` follows the transaction by its commands, so it gets COMMIT by itself too. */
  canCommitBatch(): boolean {
    return this.#defers && this.#protocol.isIdle && queryInternalsOf(this.#client) !== undefined;
  }

  commitBatch(statements: readonly Statement[]): Promise<BatchReply> {
    return this.#sendBatch(statements, true);
  }

  lend(whyRefused: () => Error | undefined, idleLimit: IdleLimit = () => Infinity): Loan<LentClient> {
    const protocol = this.#protocol;
    this.#loans++;
    return lendClient({
      client: this.#client,
      protocol,
      transactionName: this.#name,
      acquireTimeout: this.#settings.acquireTimeout,
      whyRefused,
      idleLimit,
      onEnded: () => {
        this.#loans--;
        if (!protocol.watch.isInTransaction && !protocol.lost) this.#refuseOpenTransaction(undefined);
      },
    });
  }

  /** Resolves when all that has been handed to pg is finished. */
  whenIdle(): Promise<void> {
    return this.#protocol.whenIdle();
  }

  release(destroy: boolean): void {
    const { isClean, session } = this.#protocol;
    const isDoubtful = destroy || !isClean || !session.isReusable(this.#isReadOnly);
    this.#protocol.stop();
    this.#client.release(isDoubtful);
    // pg sends Terminate and waits for the server to close the socket, which never happens on a stalled
    // network.
    if (isDoubtful) this.#client.connection.stream.destroy();
  }

  #sendBatch(statements: readonly Statement[], commits: boolean): Promise<BatchReply> {
    return sendBatch({
      client: this.#client,
      interceptor: this.#interceptor,
      protocol: this.#protocol,
      internals: queryInternalsOf(this.#client) as QueryInternals,
      statements,
      prepare: this.#settings.prepare,
      commits,
      canRestart: this.#isBeginDeferred && (commits || this.pipelineDepth === 1),
    });
  }

  /**
   * Drops the deferred commands, since the end of a transaction releases its savepoints too. Returns whether
   * the server has a transaction to end.
   */
  #leaveTransaction(): boolean {
    const isBegun = !this.#isBeginDeferred;
    this.#protocol.deferred.length = 0;
    this.#protocol.watch.isInTransaction = false;
    return isBegun;
  }

  readonly #refuseOpenTransaction = <T>(result: T): T => {
    if (this.#interceptor.status !== 'I') throw transactionLeftOpen();
    return result;
  };
}

/** In a failed transaction COMMIT and PREPARE TRANSACTION succeed, and only the tag tells of the rollback. */
function replyToCommit({ command }: QueryResult): CommitReply {
  return command === 'COMMIT' || command === 'PREPARE' ? COMMITTED : { outcome: 'rolled-back' };
}
