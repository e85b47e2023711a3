import { type Observable, Subject, takeUntil } from 'rxjs';
import type { ConnectionHost } from '../../core/adapter/adapter';
import type { TwoPhaseAdapter, TwoPhaseConnection, TwoPhaseParticipant } from '../../core/adapter/two-phase';
import type { Isolation } from '../../core/options/options';
import { statement } from '../../core/statement/statement';
import { ConditionVariable } from '../../core/timing/condition-variable';
import type { BrokerConsumer, MessageSource } from '../listening/broker';
import { listen } from '../listening/listen';
import type { MessageHandler } from '../listening/listen-options';
import {
  type ActiveMqAdapterOptions,
  type ActiveMqListenOptions,
  listenSettingsOf,
  type Settings,
  settingsOf,
} from './activemq-options';
import { ActiveMqSession, type SessionSetup } from './activemq-session';
import { adapterClosed, ConnectionPool } from './connection-pool';
import { Consumer } from './consumer';
import type { ActiveMqMessage } from './incoming-message';
import { outgoingMessage, type SendOptions } from './outgoing-message';
import { RefusalProbe } from './refusal-probe';
import { isPermanent } from './refusals';
import { TWO_PHASE } from './two-phase';

/**
 * ActiveMQ Classic, over OpenWire. It opens connections when it needs them. A transaction's messages and its
 * acknowledgement take effect together at its commit, which can be part of a two-phase commit.
 */
export class ActiveMqAdapter implements TwoPhaseAdapter {
  readonly name: string = 'ActiveMQ';
  readonly isolationLevels: readonly Isolation[] = [];
  readonly acquireTimeout: number;
  readonly requireTransaction: boolean;
  /** For an `XaAdapter`. */
  readonly twoPhase: TwoPhaseParticipant = TWO_PHASE;
  readonly #settings: Settings;
  readonly #setup: SessionSetup;
  readonly #closing$ = new Subject<void>();
  readonly #unused = new ConditionVariable();
  /** How many sessions and consumers are open. */
  #users = 0;
  #closed: Promise<void> | undefined;
  /** This adapter, typed with the connection that stays out of the public types. */
  // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- connect() gives nothing else
  readonly #self = this as TwoPhaseAdapter as TwoPhaseAdapter<ActiveMqSession>;

  constructor(options: ActiveMqAdapterOptions) {
    const settings = (this.#settings = settingsOf(options));
    this.acquireTimeout = settings.acquireTimeout;
    this.requireTransaction = settings.requireTransaction;
    this.#setup = {
      pool: new ConnectionPool(settings),
      probe: new RefusalProbe(),
      maxFrameSize: settings.maxFrameSize,
      released: () => this.#release(),
    };
  }

  /**
   * Sends a string as a text message, or bytes as a bytes message, to a queue or to `topic://name`. Emits once. In a
   * transaction the message goes at the commit, which fails if the broker refuses it. Outside one, this waits for the
   * broker to confirm it. The message is copied by this call.
   */
  send(destination: string, body: string | Uint8Array, options?: SendOptions): Observable<void> {
    const message = outgoingMessage(destination, body, options);
    return statement(this.#self, (session) => session.send(message));
  }

  /**
   * Runs `handler` in a transaction for each message of a queue or of `topic://name`, acknowledges the message with
   * that commit, and then emits it. A failure brings the message again, and in the end dead-letters it. The stream goes
   * on, also across a reconnection, until `close()`.
   */
  listen(
    destination: string,
    handler: MessageHandler<ActiveMqMessage>,
    options?: ActiveMqListenOptions,
  ): Observable<ActiveMqMessage> {
    const settings = listenSettingsOf(destination, options);
    const source: MessageSource<ActiveMqMessage, ActiveMqSession> = {
      adapter: this.#self,
      queue: destination,
      open: (sink) => this.#track(() => Consumer.open(this.#settings, settings, sink)),
      isFatal: isPermanent,
    };
    return listen(source, handler, settings).pipe(takeUntil(this.#closing$));
  }

  /** Completes the listeners, waits for the handlers and transactions that are under way, and closes the connections. */
  close(): Promise<void> {
    return (this.#closed ??= this.#close());
  }

  /** For the manager: makes a session. It holds no connection yet, so there is nothing to wait for. */
  connect(host: ConnectionHost): Promise<TwoPhaseConnection> {
    this.#users++;
    return Promise.resolve(new ActiveMqSession(this.#setup, host));
  }

  async #close(): Promise<void> {
    // A subscriber that calls close() on completion must find it under way.
    await Promise.resolve();
    this.#closing$.next();
    while (this.#users > 0) await this.#unused.wait();
    await this.#setup.pool.close();
  }

  async #track(open: () => Promise<BrokerConsumer>): Promise<BrokerConsumer> {
    if (this.#closed) throw adapterClosed();
    this.#users++;
    try {
      const consumer = await open();
      return { close: () => Promise.resolve(consumer.close()).finally(() => this.#release()) };
    } catch (error) {
      this.#release();
      throw error;
    }
  }

  #release(): void {
    if (--this.#users === 0) this.#unused.notify();
  }
}
