import type { EventEmitter } from 'node:events';
import { noop } from 'rxjs';
import { Session } from '../../core/connection/session';
import { UNMANAGED } from '../../core/connection/supervisor';
import { routerOf } from '../../core/connection/router';
import { type Context, runIn } from '../../core/context/context';
import type { Loan } from '../../core/statement/lend';
import type { IdleLimit } from '../../core/statement/stream-watch';
import { enclosingSessions } from '../../core/transaction/bindings';
import type { AdapterProfile, LendingConnection } from './request';
import { released } from './stand-in-errors';

type Listener = (...values: unknown[]) => void;

/** A real connection, kept outside any scope for code that leaves something on it: a setting, a lock, a LISTEN. */
export class PinnedConnection<Native extends EventEmitter> {
  /** Whether its user has a transaction open on it, going by the statements issued so far. */
  transaction: 'none' | 'open' | 'perhaps' = 'none';
  /** The connection has state that affects statements, such as a setting, and not only a lock or a LISTEN. */
  hasSessionState = false;
  readonly #idleLimit: IdleLimit;
  readonly #session: Session;
  readonly #listeners: ReadonlyMap<string, Listener>;
  #lending: Promise<Loan<Native>> | undefined;
  #loan: Loan<Native> | undefined;

  constructor(
    { adapter, events }: AdapterProfile<Native>,
    context: Context,
    emitter: EventEmitter,
    idleLimit: IdleLimit,
  ) {
    this.#idleLimit = idleLimit;
    const passOn =
      (event: string): Listener =>
      (...values) => {
        // The statements fail too, so an error that nobody listens for need not end the process.
        if (emitter.listenerCount(event) > 0) process.nextTick(() => emitter.emit(event, ...values));
      };
    const inContext =
      (listener: Listener): Listener =>
      (...values) =>
        runIn(context, () => listener(...values));
    const enclosing = enclosingSessions(context);
    this.#listeners = new Map(events.map((event) => [event, inContext(passOn(event))]));
    const setup = { adapter, name: undefined, supervisor: UNMANAGED, enclosing };
    this.#session = routerOf(adapter)?.openSession(setup, context) ?? new Session(setup);
    this.#session.listen(inContext(passOn('error')));
  }

  get native(): Native | undefined {
    return this.#loan?.native;
  }

  async send<Result>(operation: (native: Native) => Promise<Result>): Promise<Result> {
    const { native } = await (this.#lending ??= this.#borrow());
    if (this.#session.fault) throw this.#session.fault.error;
    if (this.#session.isLeaving) throw released();
    return operation(native);
  }

  /** The adapter destroys a connection that comes back in a transaction, which rolls that back. */
  async release(): Promise<void> {
    await this.#loan?.end().catch(noop);
    this.#close();
  }

  destroy(): void {
    this.#session.isDirty = true;
    this.#close();
  }

  async #borrow(): Promise<Loan<Native>> {
    try {
      const connection = (await this.#session.connect()) as LendingConnection<Native>;
      if (this.#session.isLeaving) throw released();
      const loan = (this.#loan = connection.lend(() => undefined, this.#idleLimit));
      for (const [event, listener] of this.#listeners) loan.native.on(event, listener);
      return loan;
    } catch (error) {
      // Later statements depend on the one that failed here, so they fail too.
      this.#session.lose(error);
      throw error;
    }
  }

  #close(): void {
    for (const [event, listener] of this.#listeners) this.#loan?.native.off(event, listener);
    void this.#session.close();
  }
}
