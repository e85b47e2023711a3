import { randomBytes } from 'node:crypto';
import { Context, runIn } from '../../core/context/context';
import { untraced } from '../../core/events/tracing';
import { CLEAN_UP_TIMEOUT, finishesWithin } from '../../core/timing/deadline';
import { undeliverable } from '../relaying/relayed-message';
import { BrokerConnectionError, BrokerRefusedError } from './activemq-errors';
import type { Settings } from './activemq-options';
import { nameOf } from './destination';
import { encodeCommand, encodeOnce } from './openwire/codec';
import { type AnyRecord, type Decoded, type Draft, recordOf } from './openwire/records';
import type { OutgoingMessage } from './outgoing-message';
import { refusal } from './refusals';
import { Transport } from './transport';

export type Response = Decoded<'Response' | 'IntegerResponse' | 'DataArrayResponse'>;

/** One record to send. */
export interface Command {
  readonly frame: Buffer;
  readonly id: number;
  /** What the broker refused if it answers with an exception, such as `'the login'`. Without it, no answer is asked. */
  readonly action: string | undefined;
}

/** The answer to each command that asked for one, in their order. */
export type Answers = readonly (Response | BrokerRefusedError)[];

/** How messages are sent. */
export interface SendTerms {
  /** The most bytes that a consumer may be given. */
  readonly sizeLimit: number;
  /** Whether the broker is to answer each one, which costs it a sync of its journal. */
  readonly confirmsEach: boolean;
}

interface Broker {
  /** New at each start. */
  readonly id: string | undefined;
  readonly name: string;
  readonly isReplica: boolean;
}

interface Awaited {
  readonly action: string;
  answer(answer: Response | BrokerRefusedError): void;
  fail(error: Error): void;
}

/** The broker adds to a message when it delivers it, and the result must still be within `maxFrameSize`. */
const DELIVERY_OVERHEAD = 1024;

/** Tells the broker that no unacknowledged message was handed to a handler, so that it counts no redelivery. */
const NONE_DELIVERED = -1n;

/**
 * A connection that is logged in, with one session and one producer. Any number of transactions can share it, since
 * each command names its own. The broker serves it with one thread, in order.
 */
export class BrokerConnection {
  /** Told once when the connection ends. */
  readonly users: Set<(error: Error) => void> = new Set();
  /** Gets the messages for the connection's consumer. */
  onDispatch: ((dispatch: Decoded<'MessageDispatch'>) => void) | undefined;
  readonly #settings: Settings;
  readonly #transport: Transport;
  readonly #name = `ID:${randomBytes(12).toString('hex')}`;
  readonly #id = encodeOnce({ kind: 'ConnectionId', value: this.#name });
  readonly #producerId = encodeOnce({
    kind: 'ProducerId',
    connectionId: this.#name,
    sessionId: 1n,
    value: 1n,
  });
  readonly #awaited = new Map<number, Awaited>();
  readonly #greeted: Promise<unknown>;
  #introduce!: (broker: Decoded<'BrokerInfo'>) => void;
  #broker: Broker = { id: undefined, name: '', isReplica: false };
  #brokerMaxFrameSize = Infinity;
  #lastCommand = 0;
  #lastMessage = 0n;
  #lastTransaction = 0n;
  #failure: Error | undefined;

  private constructor(settings: Settings) {
    this.#settings = settings;
    this.#greeted = new Promise((resolve, reject) => {
      this.#introduce = resolve;
      this.users.add(reject);
    });
    this.#transport = new Transport(settings, {
      ready: ({ brokerMaxFrameSize }) => (this.#brokerMaxFrameSize = brokerMaxFrameSize),
      received: (record) => this.#receive(record),
      ended: (error) => this.#end(error),
    });
  }

  static open(settings: Settings): Promise<BrokerConnection> {
    const open = async (): Promise<BrokerConnection> => {
      const connection = new BrokerConnection(settings);
      try {
        if (await finishesWithin(settings.acquireTimeout, connection.#logIn())) return connection;
        throw new BrokerConnectionError(
          `No connection to ActiveMQ at ${settings.host}:${settings.port} opened within ${settings.acquireTimeout} ms.`,
        );
      } catch (error) {
        connection.destroy(error as Error);
        throw error;
      }
    };
    // A socket keeps the context and the span that it was opened in for life.
    return runIn(Context.EMPTY, untraced(open));
  }

  /** Why the connection ended, once it has. */
  get failure(): Error | undefined {
    return this.#failure;
  }

  get broker(): Broker {
    return this.#broker;
  }

  /** The id of its one consumer. */
  get consumerId(): Draft {
    return { kind: 'ConsumerId', connectionId: this.#name, sessionId: 1n, value: 1n };
  }

  newTransactionId(): AnyRecord {
    return encodeOnce({ kind: 'LocalTransactionId', value: ++this.#lastTransaction, connectionId: this.#id });
  }

  command(draft: Draft, action?: string): Command {
    const id = (this.#lastCommand = (this.#lastCommand % 0x7fff_ffff) + 1);
    return { frame: encodeCommand(draft, id, action !== undefined), id, action };
  }

  transactionCommand(operation: number, transactionId: AnyRecord | undefined, action?: string): Command {
    return this.command(
      { kind: 'TransactionInfo', connectionId: this.#id, transactionId, operation },
      action,
    );
  }

  /** Throws if the message is too large. */
  sendCommand(message: OutgoingMessage, transactionId: AnyRecord | undefined, terms: SendTerms): Command {
    const { record, timeToLive } = message;
    const producerId = this.#producerId;
    const messageId: Draft = { kind: 'MessageId', producerId, producerSequenceId: ++this.#lastMessage };
    const now = BigInt(Date.now());
    const expiration = timeToLive === undefined ? 0n : now + BigInt(timeToLive);
    const timestamp = record.timestamp ?? now;
    // A spread that adds keys takes Node.js 20 several times as long.
    const draft = Object.assign({}, record, { producerId, messageId, transactionId, timestamp, expiration });
    const action = terms.confirmsEach
      ? `a message for ${JSON.stringify(nameOf(record.destination))}`
      : undefined;
    const command = this.command(draft, action);
    const most = Math.min(terms.sizeLimit - DELIVERY_OVERHEAD, this.#brokerMaxFrameSize);
    if (command.frame.length <= most) return command;
    const whose = most === this.#brokerMaxFrameSize ? "the broker's" : "the adapter's";
    const error = new BrokerRefusedError(
      `A message of ${command.frame.length} bytes was not sent, since ${whose} maxFrameSize allows ${most}.`,
    );
    throw undeliverable(error);
  }

  /** Sends `commands` in one write. Rejects only if the connection ends before all the answers have come. */
  exchange(commands: readonly Command[]): Promise<Answers> {
    return new Promise((resolve, reject) => {
      if (this.#failure) throw this.#failure;
      const answers: (Response | BrokerRefusedError)[] = [];
      const timer = setTimeout(() => this.#timeOut(), this.#settings.replyTimeout);
      const fail = (error: Error): void => {
        clearTimeout(timer);
        reject(error);
      };
      let missing = 0;
      for (const { id, action } of commands) {
        if (action === undefined) continue;
        const index = missing++;
        const answer = (given: Response | BrokerRefusedError): void => {
          answers[index] = given;
          if (--missing > 0) return;
          clearTimeout(timer.unref());
          resolve(answers);
        };
        this.#awaited.set(id, { action, answer, fail });
      }
      const frames = commands.map(({ frame }) => frame);
      this.#transport.write(frames.length === 1 && frames[0] ? frames[0] : Buffer.concat(frames));
    });
  }

  /** Like `exchange`, but gives the last answer, and rejects with the first refusal. */
  async request(...commands: readonly Command[]): Promise<Response | undefined> {
    let last: Response | undefined;
    for (const answer of await this.exchange(commands)) {
      if (answer instanceof BrokerRefusedError) throw answer;
      last = answer;
    }
    return last;
  }

  /** Lets the process end while no answer is awaited. */
  unref(): void {
    this.#transport.unref();
  }

  /** Takes leave of the broker, which counts a redelivery for the messages up to `lastDelivered`. Never rejects. */
  async close(lastDelivered: bigint = NONE_DELIVERED): Promise<void> {
    const remove: Draft = { kind: 'RemoveInfo', objectId: this.#id, lastDeliveredSequenceId: lastDelivered };
    const leaving = this.exchange([this.command(remove, 'the logout')]);
    // Without an answer the broker cleans up by itself, when it sees the socket close.
    await finishesWithin(CLEAN_UP_TIMEOUT, leaving).catch(() => false);
    this.#transport.write(this.command({ kind: 'ShutdownInfo' }).frame);
    this.destroy(new BrokerConnectionError('The connection to ActiveMQ was closed.'));
  }

  /** The broker rolls back what is not prepared, and takes back the messages that it delivered. */
  destroy(error: Error): void {
    this.#transport.end(error);
  }

  async #logIn(): Promise<void> {
    await this.#greeted;
    this.users.clear();
    const { username, password } = this.#settings;
    const login = { connectionId: this.#id, clientId: this.#name, username, password, clientMaster: true };
    const sessionId: Draft = { kind: 'SessionId', connectionId: this.#name, value: 1n };
    // The login goes alone, since the broker may hang up on commands that follow a refused one.
    await this.request(this.command({ kind: 'ConnectionInfo', ...login }, 'the login'));
    await this.request(
      this.command({ kind: 'SessionInfo', sessionId }, 'a session'),
      this.command({ kind: 'ProducerInfo', producerId: this.#producerId }, 'a producer'),
    );
  }

  /** A `ConnectionError` is ignored. It is about a command that asked for no answer, whose transaction cannot commit. */
  #receive(record: Decoded): void {
    if ('correlationId' in record && typeof record.correlationId === 'number') {
      const awaited = this.#awaited.get(record.correlationId);
      this.#awaited.delete(record.correlationId);
      awaited?.answer(
        record.kind === 'ExceptionResponse'
          ? refusal(awaited.action, record.exception, [this.#settings.password, this.#settings.username])
          : (record as Response),
      );
    } else if (record.kind === 'MessageDispatch') {
      this.onDispatch?.(record);
    } else if (record.kind === 'BrokerInfo') {
      const id = recordOf(record.brokerId, ['BrokerId'])?.value;
      this.#broker = { id, name: record.brokerName ?? '', isReplica: record.slave };
      this.#introduce(record);
    } else if (record.kind === 'ShutdownInfo' || ('close' in record && record.close)) {
      // This covers a consumer that the broker has aborted, whose acknowledgements it would ignore without a word.
      this.destroy(
        new BrokerConnectionError('ActiveMQ is stopping, or has closed the connection or its consumer.'),
      );
    }
  }

  #timeOut(): void {
    this.destroy(
      new BrokerConnectionError(
        `ActiveMQ did not answer within ${this.#settings.replyTimeout} ms, so its connection was given up. A ` +
          'broker also holds its answer back while a destination or its store is full.',
      ),
    );
  }

  #end(error: Error): void {
    this.#failure = error;
    for (const awaited of this.#awaited.values()) awaited.fail(error);
    this.#awaited.clear();
    for (const tell of [...this.users]) tell(error);
    this.users.clear();
  }
}
