import { noop } from 'rxjs';
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import type { Resource } from './dialect';

interface Waiter {
  readonly arrival: number;
  readonly admit: () => void;
}

interface Gate {
  readonly resource: Resource;
  readonly waiters: Set<Waiter>;
  /** The open transactions whose first resource this is. */
  inside: number;
}

/**
 * Transfers in both directions could fill two pools with transactions that each wait for the other pool.
 * So only one pool at a time may be filled by transactions that started on it: the other keeps a connection
 * for those that come to it second.
 */
export class Turnstile {
  readonly #gates: Map<Resource, Gate>;
  #arrivals = 0;

  constructor(resources: readonly Resource[]) {
    this.#gates = new Map(
      resources.map((resource) => [resource, { resource, waiters: new Set(), inside: 0 }]),
    );
  }

  /** Lets a transaction start on `resource` if it may now, and gives the function with which it leaves. */
  enter(resource: Resource): (() => void) | undefined {
    const gate = this.#gates.get(resource) as Gate;
    return gate.waiters.size === 0 && this.#isOpen(gate) ? this.#pass(gate) : undefined;
  }

  /** The wait for a place, in the shape of a pool, so that the core limits and cancels it like any other. */
  queueFor(resource: Resource): TransactionAdapter {
    const gate = this.#gates.get(resource) as Gate;
    return {
      name: resource.adapter.name,
      isolationLevels: [],
      acquireTimeout: acquireTimeoutOf(resource.adapter),
      connect: ({ signal }) =>
        new Promise((resolve, reject) => {
          const waiter = { arrival: this.#arrivals++, admit: () => resolve(place(this.#pass(gate))) };
          gate.waiters.add(waiter);
          signal.addEventListener('abort', () => {
            gate.waiters.delete(waiter);
            reject(new Error('The request left the queue.'));
          });
        }),
    };
  }

  #pass(gate: Gate): () => void {
    gate.inside++;
    return () => {
      gate.inside--;
      this.#admit();
    };
  }

  /** Those who may go in do so in the order in which they came. */
  #admit(): void {
    for (;;) {
      let next: { gate: Gate; waiter: Waiter } | undefined;
      for (const gate of this.#gates.values()) {
        const [waiter] = gate.waiters;
        if (waiter && waiter.arrival < (next?.waiter.arrival ?? Infinity) && this.#isOpen(gate))
          next = { gate, waiter };
      }
      if (!next) return;
      next.gate.waiters.delete(next.waiter);
      next.waiter.admit();
    }
  }

  #isOpen(gate: Gate): boolean {
    const room = roomAt(gate);
    return room > 1 || (room === 1 && ![...this.#gates.values()].some((other) => roomAt(other) <= 0));
  }
}

function roomAt({ resource, inside }: Gate): number {
  return (resource.adapter.capacity?.size ?? Infinity) - inside;
}

function place(release: () => void): AdapterConnection {
  return { begin: noop, commit: () => Promise.resolve({ outcome: 'committed' }), rollback: noop, release };
}
