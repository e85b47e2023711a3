import { Subscription } from 'rxjs';
import type { Supervisor } from '../connection/supervisor';
import type { Context } from '../context/context';
import { settle } from '../context/settle';
import { IllegalTransactionStateError } from '../errors';
import { isInside, type Outcome, type Unit } from './unit';

export type HookPhase =
  'beforeCommit' | 'beforeCompletion' | 'afterCommit' | 'afterRollback' | 'afterCompletion';

interface Entry {
  readonly hook: (outcome?: Outcome) => unknown;
  /** Where it was registered. The fate of a savepoint decides for its hooks. */
  readonly unit: Unit | undefined;
  /** Keeps a second run from starting: while it runs, or for `beforeCompletion`, from then on. */
  isTaken?: boolean;
}

/** The hooks of one transaction, its joined and nested scopes included, in the order registered. */
export class Hooks {
  readonly #supervisor: Supervisor;
  readonly #name: string | undefined;
  #entries: Partial<Record<HookPhase, Entry[]>> | undefined;
  #isCompleting = false;

  constructor(supervisor: Supervisor, name: string | undefined) {
    this.#supervisor = supervisor;
    this.#name = name;
  }

  get isEmpty(): boolean {
    return this.#entries === undefined;
  }

  add(phase: HookPhase, hook: Entry['hook'], unit: Unit | undefined): void {
    if (phase === 'beforeCommit' && this.#isCompleting) {
      throw new IllegalTransactionStateError(
        'A beforeCommit hook was added during beforeCompletion, too late to run. Do that work in beforeCommit.',
        { transactionName: this.#name },
      );
    }
    ((this.#entries ??= {})[phase] ??= []).push({ hook, unit });
  }

  /** Runs those registered in or under `unit`, also the ones added meanwhile. The first error rejects. */
  async beforeCommit(context: Context, unit: Unit | undefined, owner: Subscription): Promise<void> {
    for (const entry of this.#of('beforeCommit')) {
      if (owner.closed) return;
      // A hook that calls flush() would otherwise call itself.
      if (entry.isTaken || entry.unit?.isUndone || !isInside(entry.unit, unit)) continue;
      entry.isTaken = true;
      try {
        await settle(context, entry.hook, owner);
      } finally {
        entry.isTaken = false;
      }
    }
  }

  /** Runs each once, even when a rollback takes over from a commit half-way. Never rejects. */
  async beforeCompletion(context: Context, owner: Subscription): Promise<void> {
    this.#isCompleting = true;
    for (const entry of this.#of('beforeCompletion')) {
      if (owner.closed) return;
      if (entry.isTaken) continue;
      entry.isTaken = true;
      await this.#reporting('a beforeCompletion hook', context, entry.hook, owner);
    }
  }

  /** Never rejects. */
  async after(context: Context, outcome: Outcome): Promise<void> {
    const owner = new Subscription();
    // A savepoint's own rollback stands, whatever becomes of the transaction.
    const outcomeOf = ({ unit }: Entry): Outcome =>
      outcome === 'committed' && unit?.isUndone ? 'rolled-back' : outcome;

    for (const entry of this.#of('afterCommit')) {
      if (outcomeOf(entry) === 'committed')
        await this.#reporting('an afterCommit hook', context, entry.hook, owner);
    }
    for (const entry of this.#of('afterRollback')) {
      if (outcomeOf(entry) === 'rolled-back') {
        await this.#reporting('an afterRollback hook', context, entry.hook, owner);
      }
    }
    for (const entry of this.#of('afterCompletion')) {
      await this.#reporting('an afterCompletion hook', context, () => entry.hook(outcomeOf(entry)), owner);
    }
    this.#entries = undefined;
  }

  #of(phase: HookPhase): readonly Entry[] {
    return this.#entries?.[phase] ?? [];
  }

  async #reporting(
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
