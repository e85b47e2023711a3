/** What the library keeps about each entity manager of a joined ORM. */
import type { Scope } from '../../core/transaction/scope';
import type { OrmTransaction } from '../orm/orm-transaction';
import type { EntityManager } from './orm-types';

export interface ManagerState {
  /** What `managerCount()` gave before this manager was made. */
  readonly serial: number;
  /** Managers that have the same object here have the same filters, schema and subscribers. */
  settings: object;
  /** The scope that began the open transaction which this manager belongs to. */
  owner?: Scope | undefined;
  /** MikroORM made the manager to read past the identity map, so there is nothing to flush. */
  isScratch?: boolean;
  /** The transactions from `begin()` that have not been ended, from the outermost to the innermost. */
  begun: OrmTransaction[];
  /** For the argument of a `transactional()` callback: its transaction, and the manager that does its work. */
  handleOf?: { readonly transaction: OrmTransaction; readonly em: EntityManager };
  /** Does the work of this manager for callers that are in no transaction, while it belongs to one. */
  outside?: EntityManager;
}

const states = new WeakMap<EntityManager, ManagerState>();
const ended = new WeakSet<Scope>();
let count = 0;

export function managerCount(): number {
  return count;
}

export function stateOf(em: EntityManager): ManagerState {
  let state = states.get(em);
  if (!state) states.set(em, (state = { serial: count++, settings: {}, begun: [] }));
  if (state.owner && ended.has(state.owner)) {
    state.owner = undefined;
    unresolved(() => em.resetTransactionContext());
  }
  return state;
}

/** Frees the managers of a transaction, each at its next use. A list would keep one for every row of a stream. */
export function markEnded(owner: Scope): void {
  ended.add(owner);
}

let depth = 0;

/** Calls the synchronous `action` so that every manager stands for itself, whatever the caller's context. */
export function unresolved<T>(action: () => T): T {
  depth++;
  try {
    return action();
  } finally {
    depth--;
  }
}

export function isUnresolved(): boolean {
  return depth > 0;
}

/** A new, empty manager with the settings of `em`, that belongs to no transaction. */
export function plainFork(em: EntityManager): EntityManager {
  return unresolved(() => em.fork());
}
