import { noop, Subscription } from 'rxjs';
import type { Supervisor } from '../connection/supervisor';
import { type Context, type ContextKey, runIn } from '../context/context';
import { settle } from '../context/settle';
import { IllegalTransactionStateError } from '../errors';
import { isInside, type AtomicUnit } from './atomic-unit';
import type { Participant } from './participant';
import type { Outcome } from './scope-result';

export type HookPhase =
  'beforeCommit' | 'beforeCompletion' | 'afterCommit' | 'afterRollback' | 'afterCompletion';

interface Entry {
  readonly hook: (outcome?: Outcome) => unknown;
  /** The unit in which the hook was registered. If a savepoint rolls back, its hooks see a rollback. */
  readonly unit: AtomicUnit | undefined;
  /** The run of a `beforeCommit` hook that is under way. */
  run?: Promise<unknown> | undefined;
}

/** The `beforeCommit` hooks that the running code was called from. */
const CALLERS: ContextKey<readonly Entry[]> = { fallback: [] };

const NO_PARTICIPANTS: readonly Participant[] = [];

/** The hooks of one transaction, its joined and nested scopes included, in the order registered. */
export class Hooks {
  readonly #supervisor: Supervisor;
  readonly #name: string | undefined;
  #entries: Partial<Record<HookPhase, Entry[]>> | undefined;
  #participants: readonly Participant[] = NO_PARTICIPANTS;
  #isCompleting = false;
  /** How many `beforeCompletion` hooks have been started. */
  #beforeCompletionStarted = 0;

  constructor(supervisor: Supervisor, name: string | undefined) {
    this.#supervisor = supervisor;
    this.#name = name;
  }

  get isEmpty(): boolean {
    return this.#entries === undefined;
  }

  /** Whether anything must run between the scope's work and its COMMIT. */
  get runBeforeCommit(): boolean {
    return (
      this.#participants.length + this.#of('beforeCommit').length + this.#of('beforeCompletion').length > 0
    );
  }

  get participants(): readonly Participant[] {
    return this.#participants;
  }

  addParticipant(participant: Participant): void {
    this.#entries ??= {};
    this.#participants = [...this.#participants, participant];
  }

  /** Has the participants write their changes in the scope of `context`. */
  async flushParticipants(context: Context, isFinal: boolean): Promise<void> {
    for (const participant of this.#participants) await runIn(context, () => participant.flush(isFinal));
  }

  add(phase: HookPhase, hook: Entry['hook'], unit: AtomicUnit | undefined): void {
    if (phase === 'beforeCommit' && this.#isCompleting) {
      throw new IllegalTransactionStateError(
        'A beforeCommit hook was added during beforeCompletion, too late to run. Do that work in beforeCommit.',
        { transactionName: this.#name },
      );
    }
    ((this.#entries ??= {})[phase] ??= []).push({ hook, unit });
  }

  /** Starts the next phase of hooks that must run before the commit. Returns nothing if none is left. */
  nextBeforePhase(
    context: Context,
    unit: AtomicUnit | undefined,
    owner: Subscription,
  ): Promise<void> | undefined {
    if (!this.#isCompleting) return this.beforeCommit(context, unit, owner, true);
    const hasMore = this.#beforeCompletionStarted < this.#of('beforeCompletion').length;
    if (!hasMore) return undefined;
    const running = this.beforeCompletion(context, owner);
    if (this.#participants.length === 0) return running;
    return running.then(() => (owner.closed ? undefined : this.flushParticipants(context, true)));
  }

  /**
   * Runs the hooks that were registered in or under `unit`, including those that are added meanwhile, and
   * then flushes the participants. Rejects with the first error.
   */
  async beforeCommit(
    context: Context,
    unit: AtomicUnit | undefined,
    owner: Subscription,
    isFinal = false,
  ): Promise<void> {
    const callers = context.get(CALLERS).filter(({ run }) => run !== undefined);
    for (let next = 0; ;) {
      if (next === this.#of('beforeCommit').length && this.#participants.length > 0 && !owner.closed)
        await this.flushParticipants(context, isFinal);
      const entry = this.#of('beforeCommit')[next++];
      if (!entry) break;
      // A hook that calls flush() is skipped, since it would wait for itself. Any other caller waits for a
      // running hook, and then runs it again.
      if (callers.includes(entry) || !isInside(entry.unit, unit)) continue;
      // A run that was left behind by a savepoint's rollback may never end.
      while (entry.run && !entry.unit?.isUndone) await entry.run.catch(noop);
      if (owner.closed) return;
      if (entry.unit?.isUndone) continue;
      const inside = context.with(CALLERS, [...callers, entry]);
      // The hook starts a tick later, when `run` is set for its own flush() to see.
      entry.run = Promise.resolve().then(() => (owner.closed ? [] : settle(inside, entry.hook, owner)));
      try {
        await entry.run;
      } finally {
        entry.run = undefined;
      }
    }
    this.#isCompleting ||= isFinal;
  }

  /** Runs each hook once, even when a rollback takes over from a commit half-way. Never rejects. */
  async beforeCompletion(context: Context, owner: Subscription): Promise<void> {
    this.#isCompleting = true;
    while (!owner.closed) {
      const entry = this.#of('beforeCompletion')[this.#beforeCompletionStarted];
      if (!entry) return;
      this.#beforeCompletionStarted++;
      await this.#runAndReport('a beforeCompletion hook', context, entry.hook, owner);
    }
  }

  /**
   * Runs the `afterCommit`, `afterRollback` and `afterCompletion` hooks that fit `outcome`. Never rejects.
   */
  async after(context: Context, outcome: Outcome): Promise<void> {
    const owner = new Subscription();
    // A savepoint's own rollback stands, whatever becomes of the transaction.
    const outcomeOf = ({ unit }: Entry): Outcome =>
      outcome === 'committed' && unit?.isUndone ? 'rolled-back' : outcome;

    for (const entry of this.#of('afterCommit')) {
      if (outcomeOf(entry) === 'committed')
        await this.#runAndReport('an afterCommit hook', context, entry.hook, owner);
    }
    for (const entry of this.#of('afterRollback')) {
      if (outcomeOf(entry) === 'rolled-back') {
        await this.#runAndReport('an afterRollback hook', context, entry.hook, owner);
      }
    }
    for (const entry of this.#of('afterCompletion')) {
      await this.#runAndReport('an afterCompletion hook', context, () => entry.hook(outcomeOf(entry)), owner);
    }
    this.#entries = undefined;
    this.#participants = NO_PARTICIPANTS;
  }

  #of(phase: HookPhase): readonly Entry[] {
    return this.#entries?.[phase] ?? [];
  }

  async #runAndReport(
    during: string,
    context: Context,
    hook: () => unknown,
    owner: Subscription,
  ): Promise<void> {
    try {
      await settle(context, hook, owner);
    } catch (error) {
      this.#supervisor.report(error, during, this.#name);
    }
  }
}
