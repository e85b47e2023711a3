import type { EventEmitter } from 'node:events';
import { noop } from 'rxjs';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { joiningAdapter, routerOf } from '../../core/connection/router';
import { type Context, currentContext } from '../../core/context/context';
import { hasAny, type Intent, intentOf, LOOKS_BACK, type Modes, PLAIN, type Trait } from '../sql/intent';
import { checkAutocommit } from '../../core/statement/statement-target';
import { CLEAN_UP_TIMEOUT } from '../../core/timing/deadline';
import { bindingFor } from '../../core/transaction/bindings';
import { activeTransactionIn } from '../../core/transaction/active-transaction';
import { CarriedSettings } from './carried-settings';
import { goesToTestTransaction } from './in-test-transaction';
import { EmulatedTransaction } from './emulated-transaction';
import { IS_MIGRATING } from './migration';
import { PinnedConnection } from './pinned-connection';
import { type AdapterProfile, rejectIfThrown, type StandInRequest } from './request';
import { SavepointGuard } from './savepoint-guard';
import {
  begunInOtherTransaction,
  begunTwice,
  irregularControl,
  needsSameConnection,
  perhapsInTransaction,
  released,
  stateOfOtherKey,
  stateOnOtherConnection,
} from './stand-in-errors';

/**
 * A statement with one of these traits leaves something that later statements on its connection depend on.
 */
const NEEDS_PIN: readonly Trait[] = ['session', 'lock', 'answer', 'variable'];

const withSessionState = new WeakSet<object>();

/** Whether a connection from `db.pool` was given a setting or the like, so that it cannot join a scope. */
export function hasSessionState(connection: object | undefined): boolean {
  return connection !== undefined && withSessionState.has(connection);
}

/** A SET TRANSACTION that waits for its BEGIN. */
interface PendingModes<Native> {
  readonly modes: Modes;
  readonly request: StandInRequest<Native, unknown>;
}

/**
 * What the stand-in hands out as a connection. Each statement is routed in the tick in which it is issued, to
 * the first of these that exists: the transaction begun on this connection, the caller's transaction, the
 * pinned connection, the pool.
 */
export class VirtualConnection<Native extends EventEmitter> {
  readonly #profile: AdapterProfile<Native>;
  /** The object in the driver's shape, which users listen on. */
  readonly #emitter: EventEmitter;
  #emulated: EmulatedTransaction | undefined;
  #pin: PinnedConnection<Native> | undefined;
  #pendingModes: PendingModes<Native> | undefined;
  readonly #carried: CarriedSettings<Native>;
  /**
   * A transaction set a user variable, whose value was lost when the real connection went back to the pool.
   */
  #hasLostVariables = false;
  #last: Promise<void> | undefined;
  /** How many statements wait for `#last`. */
  #waiting = 0;
  /**
   * A statement needed a pin and got none, because in a test transaction all work has one connection anyway.
   */
  #hasSkippedPin = false;
  #isReleased = false;
  /** Under a router: the key of the last statement, to which the connection's transaction and state belong. */
  #key: string | undefined;

  constructor(profile: AdapterProfile<Native>, emitter: EventEmitter) {
    this.#profile = profile;
    this.#emitter = emitter;
    this.#carried = new CarriedSettings(profile.grammar);
  }

  /** The real connection, if one is pinned. */
  get pinned(): Native | undefined {
    return this.#pin?.native;
  }

  /** The state of the transaction begun on this connection, or else of the caller's. */
  get status(): 'none' | 'open' | 'failed' {
    if (this.#emulated) return this.#emulated.hasFailed ? 'failed' : 'open';
    if (this.#pin?.transaction === 'open') return 'open';
    const context = currentContext();
    const unit = bindingFor(context, joiningAdapter(this.#profile.adapter, context))?.scope?.acceptingScope
      ?.unit;
    if (!unit) return 'none';
    return unit.commitBlocker() ? 'failed' : 'open';
  }

  send<Result>(createRequest: () => StandInRequest<Native, Result>): Promise<Result> {
    return rejectIfThrown(() => this.#route(createRequest()));
  }

  #route<Result>(request: StandInRequest<Native, Result>): Promise<Result> {
    if (this.#isReleased) throw released();
    const intent = intentOf(request.sql, this.#profile.grammar, request.values);
    const context = currentContext();
    if (intent.kind !== 'rollback') this.#keepToKey(context);
    const pendingModes = this.#pendingModes;
    this.#pendingModes = undefined;

    if (this.#emulated?.isForeign(context)) throw begunInOtherTransaction();
    if (this.#emulated) return this.#sendInEmulated(this.#emulated, request, intent);
    if (this.#pin && (this.#pin.transaction === 'open' || intent.kind === 'rollback'))
      return this.#sendPinned(this.#pin, request, intent);
    // ORMs roll back after a BEGIN or COMMIT that failed, and an error here would hide that one.
    if (intent.kind === 'rollback') return this.#inOrder(() => request.replyTo('ROLLBACK'));

    const isInside =
      activeTransactionIn(context, joiningAdapter(this.#profile.adapter, context)) !== undefined;
    const readsVariable = intent.traits.has('variable') && !intent.traits.has('session');
    if (!isInside && !this.#pin && readsVariable && this.#hasLostVariables) throw needsSameConnection();
    const isSentAsIs = intent.kind === 'irregular' || (intent.kind === 'begin' && context.get(IS_MIGRATING));
    const needsPin = !isInside && (hasAny(intent, NEEDS_PIN) || isSentAsIs || !this.#carried.isEmpty);
    if (needsPin && !this.#pin && goesToTestTransaction(this.#profile.adapter)) {
      // A pinned connection would send BEGIN and COMMIT as they are, and so commit the test's transaction.
      this.#hasSkippedPin = true;
    } else if (needsPin || (!isInside && this.#pin)) {
      if (!this.#pin && (intent.kind !== 'begin' || this.#carried.isEmpty))
        checkAutocommit(this.#profile.adapter);
      const pin = (this.#pin ??= new PinnedConnection(
        this.#profile,
        context,
        this.#emitter,
        this.#idleLimit,
      ));
      pin.hasSessionState ||= !this.#carried.isEmpty;
      for (const ahead of [...this.#carried.take(), ...(pendingModes ? [pendingModes.request] : [])])
        this.#sendPinned(pin, ahead, PLAIN).catch(() => pin.destroy());
      return this.#sendPinned(pin, request, intent);
    }

    if (this.#pin?.transaction === 'perhaps') throw perhapsInTransaction();
    if (intent.kind === 'irregular') throw irregularControl();
    if (intent.kind === 'commit') return this.#inOrder(() => request.replyTo('COMMIT'));
    if (this.#pin?.hasSessionState || !this.#carried.isEmpty) throw stateOnOtherConnection();
    if (intent.kind === 'begin')
      return this.#begin(request, context, isInside, { ...pendingModes?.modes, ...intent.modes });
    if (intent.kind === 'set-modes' && this.#profile.grammar.setsModesBeforeBegin) {
      this.#pendingModes = { modes: { ...pendingModes?.modes, ...intent.modes }, request };
      return Promise.resolve(request.replyTo('SET'));
    }
    if (isInside) return this.#sendInside(context, request, intent);
    if (hasAny(intent, LOOKS_BACK) && !this.#hasSkippedPin) throw needsSameConnection();
    return this.#inOrder(() => request.run(context, this.#idleLimit));
  }

  /** Work that has lost its key can go on, since the connection knows where it belongs. */
  #keepToKey(context: Context): void {
    const key = routerOf(this.#profile.adapter)?.keyIn(context);
    if (key === undefined || key === this.#key) return;
    const hasState = this.#emulated ?? this.#pin ?? this.#pendingModes ?? !this.#carried.isEmpty;
    if (hasState) throw stateOfOtherKey();
    this.#key = key;
  }

  /** Rolls back what is open. `destroy` also keeps a pinned connection from being used again. */
  release(destroy: boolean): void {
    if (this.#isReleased) return;
    this.#isReleased = true;
    const pin = this.#pin;
    this.#emulated?.abandon();
    this.#emulated = this.#pin = undefined;
    if (destroy) pin?.destroy();
    else if (pin) void this.#inOrder(() => pin.release());
  }

  async #begin<Result>(
    request: StandInRequest<Native, Result>,
    context: Context,
    isNested: boolean,
    modes: Modes,
  ): Promise<Result> {
    const emulated = (this.#emulated = new EmulatedTransaction(this.#profile, context, isNested, modes));
    try {
      emulated.begin();
    } catch (error) {
      // Statements that were issued without waiting for this BEGIN must fail with it.
      await Promise.resolve();
      if (this.#emulated === emulated) this.#emulated = undefined;
      throw error;
    }
    return request.replyTo('BEGIN');
  }

  #sendInEmulated<Result>(
    emulated: EmulatedTransaction,
    request: StandInRequest<Native, Result>,
    intent: Intent,
  ): Promise<Result> {
    if (intent.kind === 'begin') throw begunTwice();
    if (intent.kind === 'irregular') throw irregularControl();
    if (intent.kind === 'commit' || intent.kind === 'rollback') this.#emulated = undefined;
    const carries = !emulated.isNested && !goesToTestTransaction(this.#profile.adapter);
    if (carries) this.#carried.note(request, intent);

    const perform = async (): Promise<Result> => {
      if (intent.kind === 'commit') return emulated.commit().then(() => request.replyTo('COMMIT'));
      if (intent.kind === 'rollback') return emulated.rollback().then(() => request.replyTo('ROLLBACK'));
      if (intent.kind !== 'set-modes' || emulated.isUsed)
        return this.#sendInside(emulated.enter(), request, intent, carries && intent.isRepeatable);
      emulated.begin(intent.modes);
      return request.replyTo('SET');
    };
    if (emulated.isNested) return perform();
    return this.#inOrder(perform).catch((error: unknown) => {
      this.#carried.noteFailure(request, intent);
      throw error;
    });
  }

  #sendInside<Result>(
    context: Context,
    request: StandInRequest<Native, Result>,
    intent: Intent,
    isCarried = false,
  ): Promise<Result> {
    if (this.#pin && intent.traits.has('unlock')) throw stateOnOtherConnection();
    SavepointGuard.admit(this.#profile, context, request.sql, intent);
    const setsVariable =
      intent.traits.has('answer') || (intent.traits.has('variable') && intent.traits.has('session'));
    if (setsVariable && !isCarried && !goesToTestTransaction(this.#profile.adapter))
      this.#hasLostVariables = true;
    return request.run(context, this.#idleLimit);
  }

  #sendPinned<Result>(
    pin: PinnedConnection<Native>,
    request: StandInRequest<Native, Result>,
    intent: Intent,
  ): Promise<Result> {
    pin.hasSessionState ||= intent.traits.has('session');
    if (pin.hasSessionState) withSessionState.add(this.#emitter);
    if (intent.kind === 'begin') pin.transaction = 'open';
    if (intent.kind === 'irregular') pin.transaction = 'perhaps';
    if (intent.kind === 'commit' || intent.kind === 'rollback') pin.transaction = 'none';
    return this.#inOrder(() => pin.send((native) => request.sendOn(native, intent.kind === 'commit')));
  }

  /**
   * Runs statements in order, as a real connection does. Statements in a caller's transaction skip this
   * queue: the transaction orders them, and must know of them at once if its commit is to wait for them.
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
    const limit = acquireTimeoutOf(this.#profile.adapter);
    if (this.#isReleased) return Math.min(limit, CLEAN_UP_TIMEOUT);
    return this.#waiting > 0 ? limit : Infinity;
  };
}
