import type { CommitReply, ConnectionHost, TransactionDefinition } from '../../core/adapter/adapter';
import type { PrepareReply, TwoPhaseConnection } from '../../core/adapter/two-phase';
import { markAs } from '../../core/classification/classification';
import { CommitOutcomeUnknownError, type Failure, IllegalTransactionStateError } from '../../core/errors';
import { BrokerConnectionError } from './activemq-errors';
import type { BrokerConnection } from './broker-connection';
import { BrokerTransaction } from './broker-transaction';
import type { ConnectionPool } from './connection-pool';
import type { AnyRecord, Draft } from './openwire/records';
import type { OutgoingMessage } from './outgoing-message';
import type { RefusalProbe } from './refusal-probe';
import { isMarkedRollbackOnly, isRefusalBeforeStore, isRefusalOfSend } from './refusals';

/** Stops work that the core no longer waits for. It is made once, since a stack trace costs more than a commit's encoding. */
const RELEASED = new Error('The transaction ended before its messages were sent.');

/** A delivered message that a transaction is to acknowledge. */
export interface Receipt {
  /** The connection that delivered it, which alone can acknowledge it. */
  readonly connection: BrokerConnection;
  readonly ack: Draft<'MessageAck'>;
  /** The transaction is over. */
  ended(isAcknowledged: boolean): void;
}

/** What the sessions of one adapter share. */
export interface SessionSetup {
  readonly pool: ConnectionPool;
  readonly probe: RefusalProbe;
  readonly maxFrameSize: number;
  /** Called once by each session. */
  released(): void;
}

/**
 * ```text
 * idle ─▶ open ─┬─────────────▶ idle ─▶ released
 *               └▶ in-doubt ──▶ idle
 * ```
 * A branch is `in-doubt` from the request to prepare it until the answer to its second phase.
 */
type State = 'idle' | 'open' | 'in-doubt' | 'released';

/**
 * One transaction's messages and acknowledgement. They stay in memory until its end, when it is known which connection
 * must carry them, so a transaction holds nothing at the broker while user code runs.
 */
export class ActiveMqSession implements TwoPhaseConnection {
  isLost = false;
  readonly #setup: SessionSetup;
  readonly #host: ConnectionHost;
  #state: State = 'idle';
  #definition: TransactionDefinition | undefined;
  /** The name of an XA branch. A local transaction has none. */
  #branchId: AnyRecord | undefined;
  #messages: OutgoingMessage[] = [];
  #receipt: Receipt | undefined;
  #connection: BrokerConnection | undefined;
  #transaction: BrokerTransaction | undefined;
  #stop: Failure | undefined;
  #onStop: ((stop: Failure) => void) | undefined;
  /** Only a coordinator needs telling. Anywhere else, the call that is waiting says what became of the work. */
  #reportsLoss = false;
  readonly #onLoss = (error: unknown): void => {
    if (!this.#reportsLoss || this.isLost) return;
    this.isLost = true;
    this.#host.lost(error);
  };

  constructor(setup: SessionSetup, host: ConnectionHost) {
    this.#setup = setup;
    this.#host = host;
  }

  begin(definition: TransactionDefinition): void {
    this.#state = 'open';
    this.#definition = definition;
  }

  beginBranch(id: AnyRecord, definition: TransactionDefinition): void {
    this.begin(definition);
    this.#branchId = id;
  }

  async flush(): Promise<void> {
    await this.#connect();
  }

  send(message: OutgoingMessage): Promise<void> | undefined {
    if (this.#state === 'idle') return this.#sendAlone(message);
    if (this.#definition?.readOnly) {
      const error = new IllegalTransactionStateError(
        "A read-only transaction cannot send a message. Leave readOnly out, or use 'REQUIRES_NEW'.",
        { transactionName: this.#definition.name },
      );
      throw markAs('read-only', error);
    }
    this.#messages.push(message);
    return undefined;
  }

  acknowledge(receipt: Receipt): void {
    const { connection } = receipt;
    if (connection.failure) throw connection.failure;
    if (this.#reportsLoss && this.#connection && this.#connection.broker.name !== connection.broker.name) {
      throw new BrokerConnectionError('The URL leads to several brokers, and a branch must stay with one.');
    }
    this.#receipt = receipt;
    this.#use(connection);
  }

  async commit(): Promise<CommitReply> {
    let reply = await this.#commit(this.#branchId !== undefined);
    // Nothing was committed, and the broker does not say what it refused or why. It does when it confirms each part.
    if (reply.outcome === 'rolled-back' && isMarkedRollbackOnly(reply.error))
      reply = await this.#commit(true);
    this.#reset(reply.outcome === 'committed');
    return reply;
  }

  stopCommit(reason: unknown): void {
    this.#stop ??= { error: reason };
    this.#onStop?.(this.#stop);
  }

  rollback(): void {
    this.#transaction?.rollback();
    this.#reset(false);
  }

  async prepare(): Promise<PrepareReply> {
    this.#reportsLoss = true;
    const failure = await this.#stage(true);
    if (failure) {
      this.#reset(false);
      return { outcome: 'rolled-back', error: failure.error };
    }
    this.#state = 'in-doubt';
    try {
      if (await this.#transaction?.prepare()) return { outcome: 'prepared' };
    } catch (error) {
      if (!isRefusalBeforeStore(error)) throw error;
      this.#reset(false);
      return { outcome: 'rolled-back', error };
    }
    this.#reset(true);
    return { outcome: 'read-only' };
  }

  /** The second phase has been answered. */
  finished(isCommitted: boolean): void {
    this.#reset(isCommitted);
  }

  /** The connection, for a command of the coordinator. */
  async coordinate(): Promise<BrokerConnection> {
    this.#reportsLoss = true;
    return this.#connect();
  }

  abandon(error: unknown): void {
    if (this.#state === 'released' || this.isLost) return;
    const connection = this.#connection;
    this.#reportsLoss = true;
    this.stopCommit(error);
    this.#onLoss(error);
    connection?.destroy(
      new BrokerConnectionError('A connection to ActiveMQ was given up.', { cause: error }),
    );
  }

  release(): void {
    // The listener must not run a message again whose acknowledgement may still be prepared.
    const consumer = this.#state === 'in-doubt' ? this.#receipt?.connection : undefined;
    this.#connection?.users.delete(this.#onLoss);
    this.rollback();
    this.#state = 'released';
    this.stopCommit(RELEASED);
    consumer?.destroy(new BrokerConnectionError('A branch was left in doubt, so its consumer was given up.'));
    this.#setup.released();
  }

  async #commit(mustConfirm: boolean): Promise<CommitReply> {
    const failure = await this.#stage(mustConfirm);
    if (failure) return { outcome: 'rolled-back', error: failure.error };
    return (await this.#transaction?.commit()) ?? { outcome: 'committed' };
  }

  /** Gives the broker the work. After a failure, nothing of it can be committed. */
  async #stage(mustConfirm: boolean): Promise<Failure | undefined> {
    // The broker can hold its answer to a send for as long as the destination is full, so a stop does not wait for it.
    const failure = await new Promise<Failure | undefined>((resolve) => {
      this.#onStop = resolve;
      this.#open(mustConfirm).then(
        () => resolve(this.#stop),
        (error: unknown) => resolve({ error }),
      );
    });
    if (failure) this.#transaction?.rollback();
    return failure;
  }

  /** Makes the broker's transaction, unless there is nothing to do. */
  async #open(mustConfirm: boolean): Promise<void> {
    const branchId = this.#branchId;
    const [messages, ack] = [this.#messages, this.#receipt?.ack];
    if (messages.length === 0 && !ack) return;
    const connection = await this.#connect();
    const confirmsEach = mustConfirm || !(await this.#setup.probe.failsTransactions(connection));
    if (this.#stop) throw this.#stop.error;
    const work = { messages, ack, sizeLimit: this.#setup.maxFrameSize, confirmsEach };
    this.#transaction = new BrokerTransaction(connection, branchId ?? connection.newTransactionId(), work);
    if (branchId || messages.length > 0) await this.#transaction.stage();
  }

  async #sendAlone(message: OutgoingMessage): Promise<void> {
    const connection = await this.#connect();
    if (this.#stop) throw this.#stop.error;
    if (connection.failure) throw connection.failure;
    const command = connection.sendCommand(message, undefined, {
      sizeLimit: this.#setup.maxFrameSize,
      confirmsEach: true,
    });
    try {
      await connection.request(command);
    } catch (cause) {
      if (isRefusalOfSend(cause)) throw cause;
      const text = 'A message was sent and ActiveMQ did not confirm it, so it may or may not be delivered.';
      throw new CommitOutcomeUnknownError(text, { cause });
    }
  }

  async #connect(): Promise<BrokerConnection> {
    const isTied = this.#receipt !== undefined || this.#reportsLoss;
    if (this.#connection && (isTied || !this.#connection.failure)) return this.#connection;
    const taken = this.#setup.pool.take();
    const connection = taken instanceof Promise ? await taken : taken;
    if (this.#state !== 'released') this.#use(connection);
    return connection;
  }

  #use(connection: BrokerConnection): void {
    this.#connection?.users.delete(this.#onLoss);
    this.#connection = connection;
    connection.users.add(this.#onLoss);
  }

  #reset(isCommitted: boolean): void {
    const receipt = this.#receipt;
    if (this.#state !== 'released') this.#state = 'idle';
    this.#messages = [];
    this.#transaction = this.#receipt = this.#definition = this.#branchId = undefined;
    receipt?.ended(isCommitted);
  }
}
