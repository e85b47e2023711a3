import { type Observer, Subscription } from 'rxjs';
import { Supervisor } from '../../core/connection/supervisor';
import type { Ask } from '../../adapters/sql/ask';
import { backoff } from '../../core/timing/backoff';
import { MAX_DELAY } from '../../core/timing/deadline';
import { pause } from '../../core/timing/pause';
import { ConditionVariable } from '../../core/timing/condition-variable';
import type { Backlog } from './backlog';
import { Dispatcher, type Handler } from './dispatcher';
import type { OutboxMessage } from './message';
import { MessageParkedError, OutboxConfigurationError, serverIsReadOnly } from './outbox-errors';
import { pollDelay, type RelaySettings } from './relay-options';
import type { Store } from './store';

const CLEARING_INTERVAL = 60_000;
const FIRST_PAUSE = 20;
const LONGEST_PAUSE = 2_000;
/** Two relays that claim one lease can conflict. A conflict is reported only after this many failures in a row. */
const QUIET_CONFLICTS = 5;

export interface RelayParts {
  readonly store: Store;
  readonly backlog: Backlog;
  readonly handler: Handler;
  readonly settings: RelaySettings;
  readonly observer: Observer<OutboxMessage>;
}

/**
 * One subscription to `relay()`. It works in steps, and borrows a connection for each. A step saves the handler's
 * results, renews the leases and takes the next page. No handler runs on that connection.
 */
export class Relay {
  readonly #parts: RelayParts;
  readonly #supervisor: Supervisor;
  readonly #dispatcher: Dispatcher;
  readonly #changed = new ConditionVariable();
  readonly #lifetime = new Subscription();
  /** The lanes whose leases this relay holds. */
  readonly #lanes = new Set<string>();
  /** Set while a step waits for its connection. */
  #borrowing: AbortController | undefined;
  /** The last lane that the current sweep over the table has reached. */
  #cursor: string | undefined;
  #sweepAt = 0;
  #renewAt = 0;
  #clearAt = 0;
  #foundAt = -Infinity;

  constructor(parts: RelayParts) {
    const { handler, settings } = parts;
    this.#parts = parts;
    this.#supervisor = new Supervisor(settings.onError);
    this.#dispatcher = new Dispatcher(handler, settings, this.#supervisor, () => this.#changed.notify());
  }

  /** Starts a sweep as soon as possible, because a message may have been committed. */
  wake(): void {
    this.#sweepAt = 0;
    this.#changed.notify();
  }

  stop(): void {
    this.#lifetime.unsubscribe();
    this.#dispatcher.stop();
    if (this.#lanes.size === 0) this.#borrowing?.abort();
    this.#changed.notify();
  }

  /** Resolves once the relay is stopped, its handlers have ended and their results are saved. Never rejects. */
  async run(): Promise<void> {
    await this.#stepUntilStopped();
    // The pool may still be opening a connection for a step that was given up.
    await this.#supervisor.drain();
  }

  async #stepUntilStopped(): Promise<void> {
    let failures = 0;
    while (!this.#lifetime.closed || this.#lanes.size > 0) {
      const wait = this.#nextStepAt() - performance.now();
      if (wait > 0) {
        const timer = setTimeout(() => this.#changed.notify(), Math.min(Math.ceil(wait), MAX_DELAY));
        await this.#changed.wait();
        clearTimeout(timer);
        continue;
      }
      const isLastChance = this.#lifetime.closed && this.#dispatcher.isIdle;
      try {
        await this.#step();
        failures = 0;
      } catch (error) {
        const isConflict = ++failures <= QUIET_CONFLICTS && this.#parts.store.adapter.isTransient?.(error);
        if (!isConflict) this.#reportFailure(error);
        if (!isConflict && isLastChance) return;
        this.#sweepAt = 0;
        await pause(backoff(failures, FIRST_PAUSE, LONGEST_PAUSE), this.#lifetime, undefined);
        while (this.#lifetime.closed && !this.#dispatcher.isIdle) await this.#changed.wait();
      }
    }
  }

  #nextStepAt(): number {
    if (this.#dispatcher.hasResults) return 0;
    return Math.min(this.#lanes.size > 0 ? this.#renewAt : Infinity, this.#nextPageAt());
  }

  #nextPageAt(): number {
    if (this.#lifetime.closed || !this.#dispatcher.hasRoom) return Infinity;
    return this.#cursor === undefined ? this.#sweepAt : 0;
  }

  #step(): Promise<void> {
    const { store } = this.#parts;
    const borrowing = (this.#borrowing = new AbortController());
    return store.withConnection({ supervisor: this.#supervisor, signal: borrowing.signal }, async (ask) => {
      this.#borrowing = undefined;
      // Each step asks whether the server is read-only, because no write may ever be refused: a relay that sees no
      // messages writes nothing, and MySQL lets an administrator write on a replica.
      if ((await ask(store.dialect.selectIfReadOnly)).length > 0) {
        // This destroys the connection, so that the pool opens another.
        borrowing.abort();
        throw serverIsReadOnly();
      }
      await this.#saveResults(ask);
      if (this.#lanes.size > 0 && performance.now() >= this.#renewAt) await this.#renew(ask);
      if (performance.now() >= this.#nextPageAt()) await this.#takePage(ask);
    });
  }

  /** Each statement can be repeated, so results stay in their lists until the server has answered. */
  async #saveResults(ask: Ask): Promise<void> {
    const { backlog, observer } = this.#parts;
    const { results } = this.#dispatcher;
    // The lists are copied together, so that no lane is released before all of its results are in the table.
    const [delivered, failed, finished] = [
      [...results.delivered],
      [...results.failed],
      [...results.finished],
    ];

    await backlog.remove(
      ask,
      delivered.map(({ entry }) => entry),
    );
    for (const { message } of results.delivered.splice(0, delivered.length)) observer.next(message);

    if (failed.length > 0) await backlog.postpone(ask, failed);
    for (const { entry, delay, error } of results.failed.splice(0, failed.length)) {
      if (delay === undefined)
        this.#supervisor.report(
          new MessageParkedError(entry.id, entry.attempts + 1, error),
          'a relay',
          undefined,
        );
    }

    if (finished.length === 0) return;
    await backlog.release(ask, finished);
    for (const lane of results.finished.splice(0, finished.length)) this.#lanes.delete(lane);
    // Scans skipped these lanes while this relay held them, so they may have new messages.
    this.#sweepAt = 0;
  }

  async #renew(ask: Ask): Promise<void> {
    const { backlog, settings } = this.#parts;
    const renewAt = performance.now() + settings.lease / 3;
    this.#dispatcher.dropOverdue();
    await backlog.claim(ask, this.#lanes, settings.lease);
    this.#renewAt = renewAt;
  }

  async #takePage(ask: Ask): Promise<void> {
    const { backlog, settings } = this.#parts;
    if (this.#cursor === undefined) this.#sweepAt = Infinity;
    const { due, wait, next } = await backlog.scan(ask, this.#cursor, (lane) => this.#lanes.has(lane));
    const now = performance.now();
    this.#cursor = next;
    if (due.size > 0) this.#foundAt = now;
    const poll = next === undefined ? pollDelay(settings, now - this.#foundAt) : Infinity;
    this.#sweepAt = Math.min(this.#sweepAt, now + Math.min(wait, poll));
    if (due.size > 0 && !this.#lifetime.closed) await this.#take(ask, due);
    else if (now >= this.#clearAt) {
      await backlog.clearExpiredLeases(ask);
      this.#clearAt = now + CLEARING_INTERVAL;
    }
  }

  async #take(ask: Ask, due: ReadonlyMap<string, readonly string[]>): Promise<void> {
    const { backlog, settings } = this.#parts;
    const until = performance.now() + settings.lease / 3;
    // MariaDB can show a row before its commit is on disk. This write's own commit waits for both.
    const lanes = await backlog.claim(ask, due.keys(), settings.lease);
    if (lanes.length === 0) return;
    const entries = await backlog.read(
      ask,
      lanes.flatMap((lane) => due.get(lane) ?? []),
    );
    if (this.#lanes.size === 0) this.#renewAt = until;
    for (const lane of lanes) this.#lanes.add(lane);
    for (const lane of new Set([...entries.keys(), ...lanes]))
      this.#dispatcher.accept(lane, entries.get(lane) ?? [], until);
  }

  #reportFailure(error: unknown): void {
    const isFinal = error instanceof OutboxConfigurationError || this.#parts.store.poolHasEnded;
    if (!this.#lifetime.closed && isFinal) this.#parts.observer.error(error);
    else if (!this.#lifetime.closed || this.#lanes.size > 0)
      this.#supervisor.report(error, 'a relay', undefined);
  }
}
