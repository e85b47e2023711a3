import type { EventEmitter } from 'node:events';
import { noop } from 'rxjs';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { type Context, currentContext } from '../../core/context/context';
import { hasAny, type Intent, intentOf, LOOKS_BACK, type Modes, PLAIN, type Trait } from '../sql/intent';
import { checkAutocommit } from '../../core/statement/statement-target';
import { CLEAN_UP_TIMEOUT } from '../../core/timing/deadline';
import { bindingFor } from '../../core/transaction/bindings';
import { activeTransactionIn } from '../../core/transaction/active-transaction';
import { CarriedSettings } from './carried-settings';
import { inTestTransaction } from './in-test-transaction';
import { OwnTransaction } from './emulated-transaction';
import { Pin } from './pinned-connection';
import type { Backend, Request } from './request';
import {
  begunElsewhere,
  begunTwice,
  irregularControl,
  nothingToLookBackOn,
  perhapsInTransaction,
  released,
  stateElsewhere,
} from './stand-in-errors';

/** What a statement leaves that later ones on its connection count on. */
const PINS: readonly Trait[] = ['session', 'lock', 'answer', 'variable'];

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
  readonly #carried: CarriedSettings<Native>;
  /** A transaction has given a user variable a value that went with its real connection. */
  #hasLostVariables = false;
  #last: Promise<void> | undefined;
  /** How many statements wait for `#last`. */
  #waiting = 0;
  /** It would have been pinned, but all work has one connection anyway. */
  #isSparedPin = false;
  #isReleased = false;

  constructor(backend: Backend<Native>, face: EventEmitter) {
    this.#backend = backend;
    this.#face = face;
    this.#carried = new CarriedSettings(backend.grammar);
  }

  /** The real connection that it keeps, if it does. */
  get pinned(): Native | undefined {
    return this.#pin?.native;
  }

  /** The state of the transaction begun on it, or else of the caller's. */
  get status(): 'none' | 'open' | 'failed' {
    if (this.#own) return this.#own.hasFailed ? 'failed' : 'open';
    if (this.#pin?.transaction === 'open') return 'open';
    const unit = bindingFor(currentContext(), this.#backend.adapter)?.scope?.acceptingScope?.unit;
    if (!unit) return 'none';
    return unit.commitBlocker() ? 'failed' : 'open';
  }

  async send<Result>(describe: () => Request<Native, Result>): Promise<Result> {
    const request = describe();
    if (this.#isReleased) throw released();
    const intent = intentOf(request.sql, this.#backend.grammar, request.values);
    const context = currentContext();
    const announced = this.#announced;
    this.#announced = undefined;

    if (this.#own?.isForeign(context)) throw begunElsewhere();
    if (this.#own) return this.#sendInOwn(this.#own, request, intent);
    if (this.#pin && (this.#pin.transaction === 'open' || intent.kind === 'rollback'))
      return this.#sendPinned(this.#pin, request, intent);
    // ORMs roll back after a BEGIN or COMMIT that failed, and an error here would hide that one.
    if (intent.kind === 'rollback') return this.#inOrder(() => request.replyTo('ROLLBACK'));

    const isInside = activeTransactionIn(context, this.#backend.adapter) !== undefined;
    const readsVariable = intent.traits.has('variable') && !intent.traits.has('session');
    if (!isInside && !this.#pin && readsVariable && this.#hasLostVariables) throw nothingToLookBackOn();
    const needsPin =
      !isInside && (hasAny(intent, PINS) || intent.kind === 'irregular' || !this.#carried.isEmpty);
    if (needsPin && !this.#pin && inTestTransaction.has(this.#backend.adapter)) {
      // A pin would send BEGIN and COMMIT as they are, and so commit the test's transaction.
      this.#isSparedPin = true;
    } else if (needsPin || (!isInside && this.#pin)) {
      if (!this.#pin && (intent.kind !== 'begin' || this.#carried.isEmpty))
        checkAutocommit(this.#backend.adapter);
      const pin = (this.#pin ??= new Pin(this.#backend, context, this.#face, this.#idleLimit));
      pin.hasSessionState ||= !this.#carried.isEmpty;
      for (const ahead of [...this.#carried.take(), ...(announced ? [announced.request] : [])])
        this.#sendPinned(pin, ahead, PLAIN).catch(() => pin.destroy());
      return this.#sendPinned(pin, request, intent);
    }

    if (this.#pin?.transaction === 'perhaps') throw perhapsInTransaction();
    if (intent.kind === 'irregular') throw irregularControl();
    if (intent.kind === 'commit') return this.#inOrder(() => request.replyTo('COMMIT'));
    if (this.#pin?.hasSessionState || !this.#carried.isEmpty) throw stateElsewhere();
    if (intent.kind === 'begin')
      return this.#begin(request, context, isInside, { ...announced?.modes, ...intent.modes });
    if (intent.kind === 'set-modes' && this.#backend.grammar.setsAhead) {
      this.#announced = { modes: { ...announced?.modes, ...intent.modes }, request };
      return request.replyTo('SET');
    }
    if (isInside) return this.#sendInside(context, request, intent);
    if (hasAny(intent, LOOKS_BACK) && !this.#isSparedPin) throw nothingToLookBackOn();
    return this.#inOrder(() => request.run(context, this.#idleLimit));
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
    const own = (this.#own = new OwnTransaction(this.#backend, context, isNested, modes));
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
    const carries = !own.isNested && !inTestTransaction.has(this.#backend.adapter);
    if (carries) this.#carried.note(request, intent);

    const perform = async (): Promise<Result> => {
      if (intent.kind === 'commit') return own.commit().then(() => request.replyTo('COMMIT'));
      if (intent.kind === 'rollback') return own.rollback().then(() => request.replyTo('ROLLBACK'));
      if (intent.kind !== 'set-modes' || own.isUsed)
        return this.#sendInside(
          own.enter(request.sql, intent),
          request,
          intent,
          carries && intent.isRepeatable,
        );
      own.begin(intent.modes);
      return request.replyTo('SET');
    };
    if (own.isNested) return perform();
    return this.#inOrder(perform).catch((error: unknown) => {
      this.#carried.noteFailure(request, intent);
      throw error;
    });
  }

  #sendInside<Result>(
    context: Context,
    request: Request<Native, Result>,
    intent: Intent,
    isCarried = false,
  ): Promise<Result> {
    if (this.#pin && intent.traits.has('unlock')) throw stateElsewhere();
    const setsVariable =
      intent.traits.has('answer') || (intent.traits.has('variable') && intent.traits.has('session'));
    if (setsVariable && !isCarried && !inTestTransaction.has(this.#backend.adapter))
      this.#hasLostVariables = true;
    return request.run(context, this.#idleLimit);
  }

  #sendPinned<Result>(pin: Pin<Native>, request: Request<Native, Result>, intent: Intent): Promise<Result> {
    pin.hasSessionState ||= intent.traits.has('session');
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
    if (this.#last) this.#waiting++;
    const outcome = this.#last?.then(() => (this.#waiting--, work())) ?? Promise.resolve(work());
    const last: Promise<void> = outcome.then(noop, noop).then(() => {
      if (this.#last === last) this.#last = undefined;
    });
    this.#last = last;
    return outcome;
  }

  readonly #idleLimit = (): number => {
    const limit = acquireTimeoutOf(this.#backend.adapter);
    if (this.#isReleased) return Math.min(limit, CLEAN_UP_TIMEOUT);
    return this.#waiting > 0 ? limit : Infinity;
  };
}
