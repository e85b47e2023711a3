import { noop } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import type { Resource } from './resource';

interface Waiter {
  readonly arrival: number;
  readonly admit: () => void;
}

interface PoolSlots {
  readonly resource: Resource;
  readonly waiters: Set<Waiter>;
  /** How many open transactions started on this resource. */
  taken: number;
}

/**
 * Limits how many transactions may start on each resource, so that pools do not deadlock.
 *
 * Transfers in both directions could fill two pools with transactions that each wait for the other pool. So only one
 * pool at a time may be filled by transactions that started on it. Every other pool keeps a connection for transactions
 * that started elsewhere.
 */
export class AdmissionControl {
  readonly #pools: Map<Resource, PoolSlots>;
  #arrivals = 0;

  constructor(resources: readonly Resource[]) {
    this.#pools = new Map(
      resources.map((resource) => [resource, { resource, waiters: new Set(), taken: 0 }]),
    );
  }

  /** Takes a slot on `resource` if a transaction may start there now, and returns the function that frees the slot. */
  enter(resource: Resource): (() => void) | undefined {
    const pool = this.#pools.get(resource) as PoolSlots;
    return pool.waiters.size === 0 && this.#mayAdmit(pool) ? this.#takeSlot(pool) : undefined;
  }

  /** Presents the wait for a slot as an adapter's pool, so that the core limits and cancels it like any other wait. */
  queueFor(resource: Resource): TransactionAdapter {
    const pool = this.#pools.get(resource) as PoolSlots;
    return {
      name: resource.adapter.name,
      isolationLevels: [],
      acquireTimeout: acquireTimeoutOf(resource.adapter),
      connect: ({ signal }) =>
        new Promise((resolve, reject) => {
          const waiter = {
            arrival: this.#arrivals++,
            admit: () => resolve(slotAsConnection(this.#takeSlot(pool))),
          };
          pool.waiters.add(waiter);
          signal.addEventListener('abort', () => {
            pool.waiters.delete(waiter);
            reject(new Error('The request left the queue.'));
          });
        }),
    };
  }

  #takeSlot(pool: PoolSlots): () => void {
    pool.taken++;
    return () => {
      pool.taken--;
      this.#admit();
    };
  }

  /** Admits the waiters that may start now, in order of arrival. */
  #admit(): void {
    for (;;) {
      let next: { pool: PoolSlots; waiter: Waiter } | undefined;
      for (const pool of this.#pools.values()) {
        const [waiter] = pool.waiters;
        if (waiter && waiter.arrival < (next?.waiter.arrival ?? Infinity) && this.#mayAdmit(pool))
          next = { pool, waiter };
      }
      if (!next) return;
      next.pool.waiters.delete(next.waiter);
      next.waiter.admit();
    }
  }

  #mayAdmit(pool: PoolSlots): boolean {
    const free = freeSlotsOf(pool);
    return free > 1 || (free === 1 && ![...this.#pools.values()].some((other) => freeSlotsOf(other) <= 0));
  }
}

function freeSlotsOf({ resource, taken }: PoolSlots): number {
  return (resource.adapter.capacity?.size ?? Infinity) - taken;
}

function slotAsConnection(release: () => void): AdapterConnection {
  return { begin: noop, commit: () => Promise.resolve({ outcome: 'committed' }), rollback: noop, release };
}
