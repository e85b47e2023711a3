import { noop } from 'rxjs';
import type { AdapterConnection, TransactionAdapter, TransactionTrouble } from '../../core/adapter/adapter';
import { Session } from '../../core/connection/session';
import { Supervisor } from '../../core/connection/supervisor';
import { ImplicitCommitError, UnexpectedRollbackError } from '../../core/errors';
import type { Isolation } from '../../core/options/options';
import type { Loan } from '../../core/statement/lend';
import { PhysicalTransaction } from '../../core/transaction/physical-transaction';
import { type Dialect, dialectOf } from './dialect';

/** The connection of a built-in adapter, which has `use()`. */
interface Lender {
  lend?(whyRefused: () => undefined): Loan<unknown>;
}

/** The one real connection of a test, and the real transaction on it. */
export class SharedConnection {
  /** Both are set by `open`. */
  real!: AdapterConnection;
  dialect!: Dialect;
  readonly #session: Session;
  readonly #transaction: PhysicalTransaction;
  #failure: Error | undefined;

  constructor(adapter: TransactionAdapter, isolation: Isolation | undefined, onLost: (error: Error) => void) {
    // This adapter has no capacity, so deadlock detection does not count the test's connection. The code
    // under test then meets the same pool deadlocks as in production.
    const { name, acquireTimeout } = adapter;
    const source = { name, acquireTimeout, isolationLevels: [], connect: adapter.connect.bind(adapter) };
    // What the supervisor would report becomes the cause of `failure`.
    const supervisor = new Supervisor(noop);
    this.#session = new Session({ adapter: source, name: undefined, supervisor, enclosing: [] });
    this.#transaction = new PhysicalTransaction(
      this.#session,
      { isolation, readOnly: false, name: undefined },
      1,
    );
    const tell = (): void => onLost(this.failure as Error);
    this.#session.listen(tell, tell);
  }

  get trouble(): TransactionTrouble | undefined {
    return this.#session.trouble;
  }

  /** Why the test's transaction is of no more use. Once there is a reason, nothing is sent. */
  get failure(): Error | undefined {
    // The news that writes may have been committed replaces any earlier reason.
    if (this.trouble?.kind === 'committed' && !(this.#failure instanceof ImplicitCommitError))
      this.#failure = undefined;
    return (this.#failure ??= this.#diagnose());
  }

  async open(): Promise<void> {
    const session = this.#session;
    await this.#transaction.open();
    const { connection } = session;
    if (connection && !session.fault) await session.sendCritical(() => connection.flush?.());
    if (!connection || session.fault) {
      await session.close();
      throw session.fault?.error;
    }
    this.real = connection;
    this.dialect = dialectOf(session.adapter, connection);
  }

  check(): void {
    if (this.failure) throw this.failure;
  }

  /** Registers work of the code under test, so that `interrupt` can stop it. */
  track<T>(work: Promise<T>): Promise<T> {
    this.#session.startStatement();
    return work.finally(() => this.#session.endStatement());
  }

  /** Stops that work on the server, or else gives the connection up. */
  async interrupt(): Promise<void> {
    await this.#session.interrupt(this.real);
  }

  /** Waits for what was sent through a lent connection, of which the core knows nothing. */
  async waitForLentWork(): Promise<void> {
    await (this.real as Lender).lend?.(() => undefined).end();
  }

  /** Sends a command that the test cannot do without, once no cancel request can hit it. */
  async send<T>(command: (connection: AdapterConnection) => Promise<T> | T): Promise<T> {
    while (this.#session.isBusy) await this.#session.changed();
    this.check();
    try {
      const result = await command(this.real);
      this.check();
      return result;
    } catch (error) {
      this.#session.lose(error);
      throw this.failure ?? error;
    }
  }

  /** Makes `error` the failure, unless there is one. Only `destroy` may follow. */
  failWith(error: Error): void {
    this.#failure = this.failure ?? error;
  }

  async destroy(): Promise<void> {
    await this.interrupt();
    this.#session.isDirty = true;
    await this.#session.close();
  }

  /** Ends the transaction, with nothing in flight, and gives the connection back. */
  async end(commit: boolean): Promise<void> {
    if (commit && !this.failure) {
      const { failure } = await this.#transaction.commit();
      if (failure) throw failure.error;
      return;
    }
    this.#transaction.beginRollback();
    await this.#transaction.rollback(undefined);
    this.check();
  }

  #diagnose(): Error | undefined {
    const { trouble, fault } = this.#session;
    if (trouble?.kind === 'committed') {
      return new ImplicitCommitError(
        'A statement committed the test transaction, as DDL on MySQL does, or wrote outside it, so what the ' +
          'test wrote may stay in the database. Run such statements before begin() or after end().',
        { cause: trouble.cause },
      );
    }
    if (trouble?.kind !== 'rolled-back' && !fault) return undefined;
    return new UnexpectedRollbackError(
      `The test transaction ${fault ? 'lost its connection' : 'was rolled back by the database'} before ` +
        'end(), and all that the test wrote went with it. See the cause.',
      { cause: fault ? fault.error : trouble?.cause },
    );
  }
}
