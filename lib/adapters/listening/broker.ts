/** What `listen()` needs of a broker. It decides when things happen, and the adapter knows how. */
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';

/** One queue or topic of one adapter. */
export interface MessageSource<Message, Connection extends AdapterConnection = AdapterConnection> {
  /** The adapter whose transactions acknowledge the messages. */
  readonly adapter: TransactionAdapter<Connection>;
  /** The name of the queue, for reports. */
  readonly queue: string;
  /**
   * How often a sound message can come back to the broker, and be counted, only because it waited in consumers that
   * were closed on purpose. Default: 0.
   */
  readonly idleReturns?: number;
  /**
   * Starts a consumer, with one try in a bounded time. If it rejects, it leaves nothing open. It is called again, after a
   * backoff, when the last consumer has been closed. `sink` may be called before this resolves.
   */
  open(sink: DeliverySink<Message, Connection>): Promise<BrokerConsumer>;
  /** Whether an error of `open()` or `lost()` is one that no reconnection mends. It then ends the stream. */
  isFatal(error: unknown): boolean;
}

/** Where one consumer reports to. Calls are ignored once it is lost or is being closed. */
export interface DeliverySink<Message, Connection extends AdapterConnection = AdapterConnection> {
  /** The broker's prefetch must bound how many deliveries are unsettled, since all are kept. */
  deliver(delivery: BrokerDelivery<Message, Connection>): void;
  /** The consumer's deliveries can no longer be acknowledged. Their open transactions are rolled back with `error`. */
  lost(error: unknown): void;
}

/** One subscription at the broker. It is never reopened. */
export interface BrokerConsumer {
  /** Asks for no more deliveries, while those that have come can still be settled. */
  pause?(): void;
  /**
   * Gives all unsettled deliveries back to the broker, in a bounded time. Called exactly once, also after `lost()`, when
   * no transaction or other call is under way for any of them.
   */
  close(): Promise<void> | void;
}

/** One message in a consumer's hands. Its methods are called one at a time. */
export interface BrokerDelivery<Message, Connection extends AdapterConnection = AdapterConnection> {
  /** 1, plus the earlier deliveries that the broker or the adapter knows of. Read once, on arrival. */
  readonly attempt: number;
  /** How many of those are known to have been failed attempts, if the adapter can tell. */
  readonly failures?: number;
  /** What the handler gets. If this throws, the message is dead-lettered at once with that error. */
  read(attempt: number): Message;
  /**
   * Acknowledges the message in the transaction of `connection`. It is that transaction's last statement, apart from
   * those of hooks. If the transaction rolls back, the delivery must stay valid: this may be called again in another.
   */
  acknowledge(connection: Connection): Promise<void> | void;
  /** Attempt number `attempt` has failed. This is the moment to count it where a later consumer will find it. */
  countFailure(attempt: number): void;
  /**
   * After the delay that follows a failure, gives the message back so that the broker delivers it anew. A rejection
   * counts as `lost()`. Without this method, the same delivery is read and handled again from memory.
   */
  readonly requeue?: (() => Promise<void>) | undefined;
  /** Moves the message to the dead-letter queue. After a rejection it is called again, until the consumer ends. */
  deadLetter(cause: unknown, attempts: number): Promise<void> | void;
}
