import { setImmediate as nextTurn } from 'node:timers/promises';
import { types } from 'node:util';
import { isObservable, Subscription } from 'rxjs';
import { summarise, type Supervisor } from '../../core/connection/supervisor';
import { Context } from '../../core/context/context';
import { settle } from '../../core/context/settle';
import { causesOf } from '../../core/errors';
import { backoff } from '../../core/timing/backoff';
import { finishesWithin } from '../../core/timing/deadline';
import type { BacklogEntry, FailedAttempt } from './backlog';
import { decodeForDelivery, type OutboxMessage } from './message';
import type { RelaySettings } from './relay-options';

const LONGEST_RETRY_DELAY = 60_000;
const LONGEST_SUMMARY = 500;
/** Handlers that never wait for I/O may block the event loop, and so delay the renewal of leases, for this many ms. */
const TIME_SLICE = 20;

export type Handler = (message: OutboxMessage) => unknown;

/** What has happened since the relay last wrote to the table. */
export interface Results {
  readonly delivered: { entry: BacklogEntry; message: OutboxMessage }[];
  readonly failed: (FailedAttempt & { error: unknown })[];
  /** The lanes whose leases can be released. */
  readonly finished: string[];
}

interface LaneBatch {
  readonly lane: string;
  readonly entries: BacklogEntry[];
  /** After this time no more of the batch's messages are started, and any relay may take the rest. */
  readonly until: number;
}

/** Gives the messages that a relay has taken to its handler: lanes in turn, and one message of each at a time. */
export class Dispatcher {
  /** The dispatcher appends to these lists. The relay takes each result out once it is in the table. */
  readonly results: Results = { delivered: [], failed: [], finished: [] };
  readonly #handler: Handler;
  readonly #settings: RelaySettings;
  readonly #supervisor: Supervisor;
  readonly #onChange: () => void;
  readonly #calls = new Subscription();
  #waiting: LaneBatch[] = [];
  #workers = 0;
  #sliceEnd = 0;

  constructor(handler: Handler, settings: RelaySettings, supervisor: Supervisor, onChange: () => void) {
    this.#handler = handler;
    this.#settings = settings;
    this.#supervisor = supervisor;
    this.#onChange = onChange;
  }

  get hasRoom(): boolean {
    return this.#workers < this.#settings.concurrency;
  }

  get isIdle(): boolean {
    return this.#workers === 0;
  }

  get hasResults(): boolean {
    const { delivered, failed, finished } = this.results;
    return delivered.length + failed.length + finished.length > 0;
  }

  accept(lane: string, entries: BacklogEntry[], until: number): void {
    if (entries.length === 0 || this.#calls.closed) this.results.finished.push(lane);
    else if (this.hasRoom) void this.#work({ lane, entries, until });
    else this.#waiting.push({ lane, entries, until });
  }

  /** Gives up the lanes that have waited too long behind slow handlers, so that another relay can have them. */
  dropOverdue(): void {
    this.#waiting = this.#waiting.filter((batch) => this.#continueOrFinish(batch));
  }

  /** Unsubscribes from the Observables that the handler returned. Promises that it returned are still waited for. */
  stop(): void {
    try {
      this.#calls.unsubscribe();
    } catch (error) {
      this.#supervisor.report(error, 'a teardown', undefined);
    }
    this.dropOverdue();
  }

  async #work(first: LaneBatch): Promise<void> {
    this.#workers++;
    for (let batch: LaneBatch | undefined = first; batch; batch = this.#nextBatch()) {
      if (!(await this.#deliver(batch.entries.shift() as BacklogEntry))) batch.entries.length = 0;
      if (this.#continueOrFinish(batch)) this.#waiting.push(batch);
      this.#onChange();
      if (performance.now() > this.#sliceEnd) {
        await nextTurn();
        this.#sliceEnd = performance.now() + TIME_SLICE;
      }
    }
    this.#workers--;
    this.#onChange();
  }

  #nextBatch(): LaneBatch | undefined {
    let batch = this.#waiting.shift();
    while (batch && !this.#continueOrFinish(batch)) batch = this.#waiting.shift();
    return batch;
  }

  /** Returns whether the batch goes on. If it does not, its lane is listed as finished. */
  #continueOrFinish({ lane, entries, until }: LaneBatch): boolean {
    const goesOn = entries.length > 0 && !this.#calls.closed && performance.now() < until;
    if (!goesOn) this.results.finished.push(lane);
    return goesOn;
  }

  /** Calls the handler, and resolves with whether it took the message. Never rejects. */
  async #deliver(entry: BacklogEntry): Promise<boolean> {
    const { timeout } = this.#settings;
    const call = new Subscription();
    this.#calls.add(call);
    try {
      const message = decodeForDelivery(entry.row);
      const handling = settle(Context.EMPTY, () => this.#handler(message), call);
      if (!(await finishesWithin(timeout, handling)))
        throw new Error(`The handler did not finish within the relay's timeout of ${timeout} ms.`);
      const returned = await handling;
      // An Observable that was unsubscribed may not have done its work.
      if (call.closed && returned.length === 0) return false;
      refuseUnfinishedWork(returned[0]);
      this.results.delivered.push({ entry, message });
      return true;
    } catch (error) {
      this.#fail(entry, error);
      return false;
    } finally {
      try {
        call.unsubscribe();
      } catch (error) {
        this.#supervisor.report(error, 'a teardown', undefined);
      }
    }
  }

  #fail(entry: BacklogEntry, error: unknown): void {
    const { maxAttempts, retryDelay } = this.#settings;
    const attempt = entry.attempts + 1;
    const isParked = attempt >= maxAttempts || (maxAttempts !== Infinity && isUndeliverable(error));
    const delay = isParked ? undefined : backoff(attempt, retryDelay, LONGEST_RETRY_DELAY);
    this.results.failed.push({ entry, error, delay, summary: summarise(error).slice(0, LONGEST_SUMMARY) });
    this.#supervisor.report(error, `the delivery of message ${entry.id}`, undefined);
  }
}

/** Whether the handler says that every attempt would fail in the same way. */
function isUndeliverable(error: unknown): boolean {
  return causesOf(error).some(
    (cause) => (Object(cause) as { undeliverable?: unknown }).undeliverable === true,
  );
}

/**
 * Throws if the handler returned work that nobody will run or await. Counting that as a success would delete a message
 * that was never handled.
 */
function refuseUnfinishedWork(result: unknown): void {
  const isUnfinished = Array.isArray(result)
    ? result.some((item) => item instanceof Promise || isObservable(item))
    : typeof result === 'function' || types.isGeneratorObject(result);
  if (!isUnfinished) return;
  throw new TypeError(
    'The handler returned a function, a generator, or an array of Promises or Observables, which a relay does ' +
      'not run or wait for. Return one Promise or Observable.',
  );
}
