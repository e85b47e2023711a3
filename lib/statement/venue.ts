import type { AdapterConnection, TransactionAdapter } from '../adapter/adapter';
import { Session } from '../connection/session';
import { UNMANAGED } from '../connection/supervisor';
import type { Context } from '../context/context';
import { type Failure, IllegalTransactionStateError, ImplicitCommitError } from '../errors';
import { bindingFor, enclosingSessions } from '../transaction/bindings';
import type { Turn } from '../transaction/lane';
import { type Place, placeIn } from '../transaction/place';
import type { Scope } from '../transaction/scope';
import { scopeClosed } from '../transaction/scope-errors';
import type { Unit } from '../transaction/unit';
import { startStallTimer } from './stall-timer';

/** Where one statement runs: its turn in a transaction, or a connection of its own. */
export interface Venue {
  readonly session: Session;
  /** The scope that can interrupt the statement. */
  readonly scope: Scope | undefined;
  readonly turn: Turn | undefined;
  /** Waits until the statement may be sent, and calls `send` in that very tick. Not if it has left. */
  enter<T>(send: (connection: AdapterConnection) => Promise<T>): Promise<T | undefined>;
  /** The failure to report, given the statement's own. */
  review(failure: Failure | undefined): Failure | undefined;
  /** Returns a promise if releasing takes time. */
  leave(): Promise<unknown> | undefined;
}

/** Finds the venue of a statement that is issued now. Throws if it may not run at all. */
export function venueFor(adapter: TransactionAdapter, context: Context): Venue {
  const place = placeIn(context, adapter);
  if (place) return new TransactionVenue(adapter, place);
  const scope = bindingFor(context, adapter)?.scope?.live;
  checkAutocommit(adapter, scope?.name);
  const supervisor = scope?.supervisor ?? UNMANAGED;
  const enclosing = enclosingSessions(context);
  return new AutocommitVenue(new Session({ adapter, name: scope?.name, supervisor, enclosing }), scope);
}

export function checkAutocommit(adapter: TransactionAdapter, transactionName?: string): void {
  if (!adapter.requireTransaction) return;
  throw new IllegalTransactionStateError(
    `A statement was issued outside a transaction, and this ${adapter.name} adapter has requireTransaction ` +
      'set. Put it under transactional(), or use within(tx) if the context was lost.',
    { transactionName },
  );
}

class AutocommitVenue implements Venue {
  readonly session: Session;
  readonly scope: Scope | undefined;
  readonly turn = undefined;

  constructor(session: Session, scope: Scope | undefined) {
    this.session = session;
    this.scope = scope;
  }

  async enter<T>(send: (connection: AdapterConnection) => Promise<T>): Promise<T | undefined> {
    const connection = await this.session.connect();
    return this.session.isLeaving ? undefined : send(connection);
  }

  review(failure: Failure | undefined): Failure | undefined {
    return failure;
  }

  leave(): Promise<unknown> | undefined {
    return this.session.close();
  }
}

class TransactionVenue implements Venue {
  readonly session: Session;
  readonly scope: Scope;
  readonly turn: Turn;
  readonly #adapter: TransactionAdapter;
  readonly #unit: Unit;

  constructor(adapter: TransactionAdapter, { scope, unit, lane }: Place) {
    this.#adapter = adapter;
    this.#unit = unit;
    this.scope = scope;
    this.session = unit.transaction.session;
    this.turn = lane.take();
  }

  async enter<T>(send: (connection: AdapterConnection) => Promise<T>): Promise<T | undefined> {
    const { session } = this;
    if (this.turn.state === 'waiting') await this.#waitForTurn();
    const opening = this.#hasLeft() ? undefined : this.#unit.open();
    if (opening) await opening;

    while (session.isBusy && !this.#hasLeft()) await session.changed();
    if (!this.#maySend()) return undefined;
    if (this.#adapter === session.adapter) return session.connection && send(session.connection);
    const enlisted = await session.sendVital(() => this.#enlist());
    return this.#maySend() && enlisted ? send(enlisted) : undefined;
  }

  review(failure: Failure | undefined): Failure | undefined {
    const gone = this.#unit.transaction.gone();
    return gone && (!failure || gone instanceof ImplicitCommitError) ? { error: gone } : failure;
  }

  leave(): undefined {
    this.turn.lane.leave(this.turn);
  }

  #hasLeft(): boolean {
    return this.turn.state === 'left';
  }

  /** False if the statement was dropped. Throws if there is no transaction left to send it in. */
  #maySend(): boolean {
    if (this.#hasLeft()) return false;
    const gone = this.#unit.transaction.gone();
    if (gone) throw gone;
    if (this.#unit.isUndone || this.session.isLeaving) throw scopeClosed(this.scope.name, undefined);
    return true;
  }

  async #enlist(): Promise<AdapterConnection> {
    const { adapter, connection } = this.session;
    const enlisted = await connection?.enlist?.(this.#adapter);
    if (enlisted) return enlisted;
    throw new TypeError(
      `The ${adapter.name} adapter covers ${this.#adapter.name}, but enlisted no connection.`,
    );
  }

  #waitForTurn(): Promise<void> {
    return new Promise((resolve, reject) => {
      const stopTimer = startStallTimer(this.turn.lane, this.session, reject);
      this.turn.onChange = () => {
        stopTimer();
        resolve();
      };
    });
  }
}
