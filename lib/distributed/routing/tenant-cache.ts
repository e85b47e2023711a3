import { noop } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { LeaseCount } from '../../core/connection/lease-count';
import { Supervisor } from '../../core/connection/supervisor';
import { Context, runIn } from '../../core/context/context';
import { CLEAN_UP_TIMEOUT, finishesWithin } from '../../core/timing/deadline';
import { type Answer, ask } from './lookup';
import { lookupTimedOut } from './routing-errors';
import type { RoutingSettings, Target } from './routing-options';
import { adaptersOf, fixedTenant, type Tenant } from './tenant';

/**
 * ```text
 * asked ──▶ kept ──▶ retired ──▶ gone
 *   ├────────┴──────────▲─────────▲
 * ```
 * A tenant is `retired` if `evict()` came while it was in use. It serves the work that it has, and gets no more.
 */
interface Entry extends Tenant {
  readonly key: string;
  target: Target | undefined;
  lookup: Promise<void> | undefined;
  state: 'asked' | 'kept' | 'retired' | 'gone';
  holds: number;
  idleSince: number;
}

/** The answers of the lookup. It keeps each while it is in use, and evicts idle ones by their age and their number. */
export class TenantCache {
  readonly #settings: RoutingSettings;
  /** Makes a target's adapters members, or throws. */
  readonly #admit: (key: string, target: Target) => void;
  readonly #supervisor: Supervisor;
  /** The tenants that are `asked` or `kept`. */
  readonly #entries = new Map<string, Entry>();
  /** Those that are `kept` and have no hold, from the longest idle. */
  readonly #idle = new Set<Entry>();
  /** The `onEvict` callbacks that are running. */
  readonly #closing = new Map<string, Promise<unknown>>();
  /** How many tenants have each adapter. */
  readonly #users = new WeakMap<TransactionAdapter, number>();
  #kept = 0;
  #sweep: { readonly timer: NodeJS.Timeout; readonly at: number } | undefined;

  constructor(settings: RoutingSettings, admit: (key: string, target: Target) => void) {
    this.#settings = settings;
    this.#admit = admit;
    this.#supervisor = new Supervisor(settings.onError);
    for (const target of settings.targets.values()) this.#countUsers(target, 1);
  }

  /** Asks the lookup, unless the tenant is kept or has been asked for. Hold the result in the same tick. */
  find(key: string): Tenant {
    const known = this.#entries.get(key);
    if (known) return known;
    const timeout = new AbortController();
    const start = (): Answer | Promise<Answer> =>
      timeout.signal.aborted ? undefined : ask(this.#settings.lookup, key, timeout);
    // A lookup that keeps its own adapters could otherwise give the one that is being closed.
    const answer = this.#closing.get(key)?.then(start) ?? ask(this.#settings.lookup, key, timeout);
    if (answer instanceof Promise) {
      const entry = this.#add(key);
      entry.lookup = runIn(Context.EMPTY, () => this.#await(entry, answer, timeout));
      entry.lookup.catch(noop);
      return entry;
    }
    if (answer) this.#admitOrClose(key, answer);
    if (!answer || !(answer.onEvict || this.#settings.keepsEveryAnswer)) return fixedTenant(answer);
    const entry = this.#add(key);
    this.#keep(entry, answer);
    return entry;
  }

  evict(key: string): void {
    const entry = this.#entries.get(key);
    if (!entry) return;
    this.#unlist(entry, 'retired');
    this.#supervisor.hold();
    if (entry.holds === 0) this.#rest(entry);
  }

  evictAll(): Promise<void> {
    for (const key of [...this.#entries.keys()]) this.evict(key);
    return this.#supervisor.drain();
  }

  #add(key: string): Entry {
    const entry: Entry = {
      key,
      target: undefined,
      lookup: undefined,
      state: 'asked',
      holds: 0,
      idleSince: 0,
      hold: () => {
        entry.holds++;
        this.#idle.delete(entry);
        return release;
      },
    };
    const release = (): void => {
      if (--entry.holds === 0) this.#rest(entry);
    };
    this.#entries.set(key, entry);
    return entry;
  }

  /** The lookup goes on if all who wait for it leave, or else impatient clients would never get a slow tenant. */
  async #await(entry: Entry, answer: Promise<Answer>, timeout: AbortController): Promise<void> {
    const { key } = entry;
    const { lookupTimeout } = this.#settings;
    try {
      if (!(await finishesWithin(lookupTimeout, answer))) {
        const error = lookupTimedOut(key, lookupTimeout);
        timeout.abort(error);
        answer.then((late) => late && this.#close(key, late), noop);
        throw error;
      }
      const target = await answer;
      if (!target) return;
      this.#admitOrClose(key, target);
      this.#keep(entry, target);
    } finally {
      if (!entry.target) this.#remove(entry);
    }
  }

  #admitOrClose(key: string, target: Target): void {
    try {
      this.#admit(key, target);
    } catch (error) {
      this.#close(key, target);
      throw error;
    }
  }

  #keep(entry: Entry, target: Target): void {
    entry.target = target;
    this.#countUsers(target, 1);
    for (const adapter of adaptersOf(target)) LeaseCount.watch(adapter);
    if (entry.state === 'asked') {
      entry.state = 'kept';
      this.#kept++;
      // It is not among the idle ones yet, so it cannot be evicted to make room for itself.
      this.#evictDue();
    }
    if (entry.holds === 0) this.#rest(entry);
  }

  /** Called when a tenant has no hold left. */
  #rest(entry: Entry): void {
    if (entry.state === 'retired' && entry.target) this.#removeUnlessLeased(entry, entry.target);
    if (entry.state !== 'kept') return;
    entry.idleSince = performance.now();
    this.#idle.add(entry);
    this.#schedule();
  }

  /** When the tenant that has been idle for longest is to go. */
  #dueAt({ idleSince }: Entry): number {
    const { maxTenants, idleTimeout } = this.#settings;
    return this.#kept > maxTenants ? idleSince : idleSince + idleTimeout;
  }

  #evictDue(): void {
    for (const entry of this.#idle) {
      if (this.#dueAt(entry) > performance.now()) break;
      this.#removeUnlessLeased(entry, entry.target as Target);
    }
    this.#schedule();
  }

  /** Even a tenant that is due waits for a timer, so that it is still there for its caller's next statement. */
  #schedule(): void {
    const [oldest] = this.#idle;
    const at = oldest ? this.#dueAt(oldest) : Infinity;
    if (at >= (this.#sweep?.at ?? Infinity)) return;
    clearTimeout(this.#sweep?.timer);
    const sweep = (): void => {
      this.#sweep = undefined;
      this.#evictDue();
    };
    const timer = runIn(Context.EMPTY, () => setTimeout(sweep, Math.max(at - performance.now(), 1)));
    this.#sweep = { timer: timer.unref(), at };
  }

  /**
   * A connection can be out with no hold: a member was used directly, or a statement runs on after its subscriber
   * left. An adapter that other tenants have too does not count, or a busy shard would keep all its keys.
   */
  #removeUnlessLeased(entry: Entry, target: Target): void {
    for (const adapter of adaptersOf(target)) {
      const leased = this.#users.get(adapter) === 1 && LeaseCount.of(adapter)?.pending();
      if (!leased) continue;
      void leased.then(entry.hold());
      return;
    }
    this.#countUsers(target, -1);
    this.#close(entry.key, target);
    this.#remove(entry);
  }

  #remove(entry: Entry): void {
    if (entry.state === 'retired') this.#supervisor.release();
    this.#unlist(entry, 'gone');
  }

  #unlist(entry: Entry, next: 'retired' | 'gone'): void {
    if (entry.state === 'kept') this.#kept--;
    if (this.#entries.get(entry.key) === entry) this.#entries.delete(entry.key);
    this.#idle.delete(entry);
    entry.state = next;
  }

  /** Calls `onEvict` in a later tick, unless another tenant has the same primary by then. */
  #close(key: string, { primary, onEvict }: Target): void {
    if (!onEvict) return;
    this.#supervisor.hold();
    runIn(Context.EMPTY, () => {
      // A lookup of the key that is under way may be about to give the same adapters.
      const answered = Promise.resolve(this.#entries.get(key)?.lookup).catch(noop);
      const closed = answered
        .then(() => (this.#users.get(primary) ? undefined : onEvict()))
        .catch((error: unknown) => this.#supervisor.report(error, 'onEvict', undefined));
      // A callback that hangs must not shut the tenant out for good.
      const closing = answered.then(async () => {
        await finishesWithin(CLEAN_UP_TIMEOUT, closed);
        if (this.#closing.get(key) === closing) this.#closing.delete(key);
      });
      this.#closing.set(key, closing);
      void Promise.all([closed, closing]).then(() => this.#supervisor.release());
    });
  }

  #countUsers(target: Target, change: 1 | -1): void {
    for (const adapter of adaptersOf(target))
      this.#users.set(adapter, (this.#users.get(adapter) ?? 0) + change);
  }
}
