import type { Scope } from '../../core/transaction/scope';
import type { EntityManager } from './orm-types';

const EVENTS = ['Start', 'Commit', 'Rollback'].flatMap((step) => [
  `beforeTransaction${step}`,
  `afterTransaction${step}`,
]);

/** Tells MikroORM's subscribers of one real transaction. */
export class TransactionEvents {
  readonly #em: EntityManager;
  readonly #transaction: object;
  #hasToldOfCommit = false;

  constructor(em: EntityManager, transaction: object) {
    this.#em = em;
    this.#transaction = transaction;
  }

  /** Whether a subscriber listens. One can be added during the transaction. */
  get isHeard(): boolean {
    const events = this.#em.getEventManager();
    for (const subscriber of events.getSubscribers?.() ?? events.subscribers ?? [])
      if (EVENTS.some((event) => event in subscriber)) return true;
    return false;
  }

  /** Call it when the transaction has ended, before its after-hooks run. */
  tellOutcome({ hooks, unit }: Scope): void {
    hooks.add('afterCommit', () => this.#dispatch('afterTransactionCommit'), unit);
    hooks.add('afterRollback', () => this.#dispatch('beforeTransactionRollback'), unit);
    hooks.add('afterRollback', () => this.#dispatch('afterTransactionRollback'), unit);
  }

  async start(): Promise<void> {
    await this.#dispatch('beforeTransactionStart');
    await this.#dispatch('afterTransactionStart');
  }

  /** Returns whether this was the first call, in which subscribers may have made changes. */
  async beforeCommit(): Promise<boolean> {
    if (this.#hasToldOfCommit) return false;
    this.#hasToldOfCommit = true;
    await this.#dispatch('beforeTransactionCommit');
    return true;
  }

  async #dispatch(event: string): Promise<void> {
    const em = this.#em;
    const args = { em, uow: em.getUnitOfWork(false), transaction: this.#transaction };
    await em.getEventManager().dispatchEvent(event, args);
  }
}
