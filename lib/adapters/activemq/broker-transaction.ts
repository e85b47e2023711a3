import { noop } from 'rxjs';
import type { CommitReply } from '../../core/adapter/adapter';
import { BrokerConnectionError, BrokerRefusedError } from './activemq-errors';
import type { BrokerConnection, Command, SendTerms } from './broker-connection';
import { type AnyRecord, type Draft, OPERATION } from './openwire/records';
import type { OutgoingMessage } from './outgoing-message';
import { isMarkedRollbackOnly, isRefusalBeforeStore } from './refusals';

const XA_OK = 0;
const XA_RDONLY = 3;

/** What one transaction does. */
export interface Work extends SendTerms {
  readonly messages: readonly OutgoingMessage[];
  /** The acknowledgement of a message that the transaction's connection delivered. */
  readonly ack: Draft<'MessageAck'> | undefined;
}

/**
 * One transaction at the broker, local or XA.
 *
 * The work goes in one write, and the commit in a second, once the broker has been through the first. A commit that
 * queued behind a send to a full destination could not be called off, and might go ahead when that send is aborted.
 *
 * The broker commits what is left of an XA branch after it has refused a part, so there each part must be
 * confirmed. A local transaction can do without, if the `RefusalProbe` allows it.
 */
export class BrokerTransaction {
  readonly #connection: BrokerConnection;
  readonly #id: AnyRecord;
  readonly #work: Work;
  #isOpen = false;

  constructor(connection: BrokerConnection, id: AnyRecord, work: Work) {
    this.#connection = connection;
    this.#id = id;
    this.#work = work;
  }

  /** Begins the transaction and sends its work. After a rejection it is rolled back. */
  async stage(): Promise<void> {
    const connection = this.#connection;
    const { ack, confirmsEach } = this.#work;
    const commands = this.#commands();
    // The broker answers END and does nothing else with it.
    if (!confirmsEach) commands.push(connection.transactionCommand(OPERATION.end, this.#id, 'a transaction'));
    this.#isOpen = true;
    const answers = await connection.exchange(commands);
    const refused = answers.find((answer) => answer instanceof BrokerRefusedError);
    if (!refused) return;
    if (ack && refused === answers[0]) this.#loseConsumer(refused);
    this.rollback();
    throw refused;
  }

  /**
   * Commits in one phase, and rejects if the outcome is unknown. Work of a single part needs no `stage()`, since nothing
   * is left to commit if that is refused.
   */
  async commit(): Promise<CommitReply> {
    const connection = this.#connection;
    if (connection.failure) return { outcome: 'rolled-back', error: connection.failure };
    const commands = this.#isOpen ? [] : this.#commands();
    commands.push(connection.transactionCommand(OPERATION.commitOnePhase, this.#id, 'the commit'));
    this.#isOpen = false;
    const answers = await connection.exchange(commands);
    const error = answers.find((answer) => answer instanceof BrokerRefusedError);
    if (!error) return { outcome: 'committed' };
    if (isMarkedRollbackOnly(error)) {
      // The broker keeps such a transaction open.
      this.#isOpen = true;
      this.rollback();
    } else if (this.#work.ack) this.#loseConsumer(error);
    if (error !== answers.at(-1) || isRefusalBeforeStore(error)) return { outcome: 'rolled-back', error };
    throw error;
  }

  /** Resolves with whether there was anything to prepare. After a rejection the branch may be prepared. */
  async prepare(): Promise<boolean> {
    const connection = this.#connection;
    this.#isOpen = false;
    const vote = await connection.request(
      connection.transactionCommand(OPERATION.prepare, this.#id, 'to prepare'),
    );
    if (vote?.kind === 'IntegerResponse' && (vote.result === XA_OK || vote.result === XA_RDONLY))
      return vote.result === XA_OK;
    throw new BrokerRefusedError('ActiveMQ answered a request to prepare with no vote.');
  }

  /**
   * Rolls back what is staged. There is no need to wait: it can no longer be committed, and the broker takes a later
   * acknowledgement of the same message after this.
   */
  rollback(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    const connection = this.#connection;
    connection
      .exchange([connection.transactionCommand(OPERATION.rollback, this.#id, 'the rollback')])
      .catch(noop);
  }

  #commands(): Command[] {
    const connection = this.#connection;
    const { messages, ack, confirmsEach } = this.#work;
    const commands = [connection.transactionCommand(OPERATION.begin, this.#id)];
    if (ack)
      commands.push(
        connection.command(
          { ...ack, transactionId: this.#id },
          confirmsEach ? 'an acknowledgement' : undefined,
        ),
      );
    for (const message of messages) commands.push(connection.sendCommand(message, this.#id, this.#work));
    return commands;
  }

  /** Only the broker knows who has the message now, and a new consumer gets it if it is still to be handled. */
  #loseConsumer(cause: BrokerRefusedError): void {
    const message = 'ActiveMQ refused to settle a message, so its consumer was given up.';
    this.#connection.destroy(new BrokerConnectionError(message, { cause }));
  }
}
