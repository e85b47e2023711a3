import type { Supervisor } from '../connection/supervisor';
import type { Scope } from '../transaction/scope';

/** What `openTransactions()` tells of one transaction. */
export interface OpenTransaction {
  /** The `name` of the scope that began it. */
  readonly name: string | undefined;
  /** Milliseconds since this attempt's scope opened. */
  readonly age: number;
  /** 1, then 2 on the first retry, and so on. */
  readonly attempt: number;
  /**
   * `'not-started'` has sent no statement and holds no connection. `'connecting'` waits for one. `'running'` waits
   * for the database, and `'idle'` holds its connection while it waits for your code. More states may be added.
   */
  readonly state: 'not-started' | 'connecting' | 'running' | 'idle' | 'committing' | 'rolling-back';
}

/** The transactions that are open under `supervisor`, oldest first. */
export function listOpenTransactions(supervisor: Supervisor): OpenTransaction[] {
  const now = performance.now();
  return supervisor.transactions.toArray().flatMap(({ member, since }) => {
    const { name, unit, isOpen, isRolledBack } = member as Scope;
    if (!unit) return [];
    const { attempt, activity } = unit.transaction;
    const state = isOpen ? activity : isRolledBack ? 'rolling-back' : 'committing';
    return { name, age: now - since, attempt, state };
  });
}
