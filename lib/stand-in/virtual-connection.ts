import type { EventEmitter } from 'node:events';
import { noop } from 'rxjs';
import { type Context, currentContext } from '../context/context';
import { checkAutocommit } from '../statement/venue';
import { placeIn } from '../transaction/place';
import { type Intent, intentOf, type Modes } from './intent';
import { onOneConnection } from './one-connection';
import { OwnTransaction } from './own-transaction';
import { Pin } from './pin';
import { type Backend, type Request, runStatement } from './request';
import {
  begunElsewhere,
  begunTwice,
  irregularControl,
  nothingToLookBackOn,
  perhapsInTransaction,
  released,
} from './stand-in-errors';

/** A SET TRANSACTION that waits for its BEGIN. */
interface Announcement<Native> {
  readonly modes: Modes;
  readonly request: Request<Native, unknown>;
}

/**
 * What the stand-in hands out as a connection. Each statement is routed in the tick in which it is issued:
 * to the transaction begun on this connection, else to the caller's, else to its pin, else to the pool.
 */
export class VirtualConnection<Native extends EventEmitter> {
  readonly #backend: Backend<Native>;
  /** The object in the driver's shape, which users listen on. */
  readonly #face: EventEmitter;
  #own: OwnTransaction | undefined;
  #pin: Pin<Native> | undefined;
  #announced: Announcement<Native> | undefined;
  #last: Promise<void> | undefined;
  /** It would have been pinned, but all work has one connection anyway. */
  #isSparedPin = false;
  #isReleased = false;

  constructor(backend: Backend<Native>, face: EventEmitter) {
    this.#backend = backend;
    this.#face = face;
  }

  async send<Result>(describe: () => Request<Native, Result>): Promise<Result> {
    const request = describe();
    if (this.#isReleased) throw released();
    const intent = intentOf(request.sql, this.#backend.grammar);
    const context = currentContext();
    const announced = this.#announced;
    this.#announced = undefined;

    if (this.#own?.isForeign(context)) throw begunElsewhere();
    if (this.#own) return this.#sendInOwn(this.#own, request, intent);
    if (this.#pin && (this.#pin.transaction === 'open' || intent.kind === 'rollback'))
      return this.#sendPinned(this.#pin, request, intent);
    // ORMs roll back after a BEGIN or COMMIT that failed, and an error here would hide that one.
    if (intent.kind === 'rollback') return this.#inOrder(() => request.replyTo('ROLLBACK'));

    const isInside = placeIn(context, this.#backend.adapter) !== undefined;
    const needsPin = !isInside && (intent.kind === 'leaves-state' || intent.kind === 'irregular');
    if (needsPin && !this.#pin && onOneConnection.has(this.#backend.adapter)) {
      // A pin would send BEGIN and COMMIT as they are, and so commit the test's transaction.
      this.#isSparedPin = true;
    } else if (needsPin || (!isInside && this.#pin)) {
      if (!this.#pin) checkAutocommit(this.#backend.adapter);
      const pin = (this.#pin ??= new Pin(this.#backend, context, this.#face));
      if (announced) this.#sendPinned(pin, announced.request, { kind: 'plain' }).catch(() => pin.destroy());
      return this.#sendPinned(pin, request, intent);
    }

    if (this.#pin?.transaction === 'perhaps') throw perhapsInTransaction();
    if (intent.kind === 'irregular') throw irregularControl();
    if (intent.kind === 'commit') return this.#inOrder(() => request.replyTo('COMMIT'));
    if (intent.kind === 'begin')
      return this.#begin(request, context, isInside, { ...announced?.modes, ...intent.modes });
    if (intent.kind === 'set-modes' && this.#backend.grammar.setsAhead) {
      this.#announced = { modes: { ...announced?.modes, ...intent.modes }, request };
      return request.replyTo('SET');
    }
    if (isInside) return this.#sendInside(context, request, intent);
    if (intent.kind === 'looks-back' && !this.#isSparedPin) throw nothingToLookBackOn();
    return this.#inOrder(() => runStatement(request.statement, context));
  }

  /** Rolls back what is open. `destroy` also keeps a pinned connection from being used again. */
  release(destroy: boolean): void {
    if (this.#isReleased) return;
    this.#isReleased = true;
    const pin = this.#pin;
    this.#own?.abandon();
    this.#own = this.#pin = undefined;
    if (destroy) pin?.destroy();
    else if (pin) void this.#inOrder(() => pin.release());
  }

  async #begin<Result>(
    request: Request<Native, Result>,
    context: Context,
    isNested: boolean,
    modes: Modes,
  ): Promise<Result> {
    const own = (this.#own = new OwnTransaction(this.#backend.adapter, context, isNested, modes));
    try {
      own.begin();
    } catch (error) {
      // Statements that were issued without waiting for this BEGIN must fail with it.
      await Promise.resolve();
      if (this.#own === own) this.#own = undefined;
      throw error;
    }
    return request.replyTo('BEGIN');
  }

  #sendInOwn<Result>(own: OwnTransaction, request: Request<Native, Result>, intent: Intent): Promise<Result> {
    if (intent.kind === 'begin') throw begunTwice();
    if (intent.kind === 'irregular') throw irregularControl();
    if (intent.kind === 'commit' || intent.kind === 'rollback') this.#own = undefined;

    const perform = async (): Promise<Result> => {
      if (intent.kind === 'commit') return own.commit().then(() => request.replyTo('COMMIT'));
      if (intent.kind === 'rollback') return own.rollback().then(() => request.replyTo('ROLLBACK'));
      if (intent.kind !== 'set-modes' || own.isUsed) return this.#sendInside(own.enter(), request, intent);
      own.begin(intent.modes);
      return request.replyTo('SET');
    };
    return own.isNested ? perform() : this.#inOrder(perform);
  }

  /** The statement that undoes a setting or a lock may come after the transaction, and miss its connection. */
  #sendInside<Result>(context: Context, request: Request<Native, Result>, intent: Intent): Promise<Result> {
    const place = intent.kind === 'leaves-state' ? placeIn(context, this.#backend.adapter) : undefined;
    if (place) place.unit.transaction.session.isSoiled = true;
    return runStatement(request.statement, context);
  }

  #sendPinned<Result>(pin: Pin<Native>, request: Request<Native, Result>, intent: Intent): Promise<Result> {
    if (intent.kind === 'begin') pin.transaction = 'open';
    if (intent.kind === 'irregular') pin.transaction = 'perhaps';
    if (intent.kind === 'commit' || intent.kind === 'rollback') pin.transaction = 'none';
    return this.#inOrder(() => pin.send((native) => request.sendOn(native, intent.kind === 'commit')));
  }

  /**
   * A real connection runs its statements in order. Those in a caller's transaction are spared this queue:
   * the transaction orders them, and must know of them at once if its commit is to wait for them.
   */
  #inOrder<Result>(work: () => Promise<Result> | Result): Promise<Result> {
    const outcome = this.#last ? this.#last.then(work) : Promise.resolve(work());
    const last: Promise<void> = outcome.then(noop, noop).then(() => {
      if (this.#last === last) this.#last = undefined;
    });
    this.#last = last;
    return outcome;
  }
}
