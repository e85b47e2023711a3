import type { Order } from './orders.js';

/** Every contender has this many connections, so at concurrency 64 most transactions wait for one. */
export const POOL_SIZE = 8;

export type WorkloadId =
  'transfer' | 'withdrawal' | 'transfer-merged' | 'tpcb' | 'inserts' | 'savepoint' | 'empty';

/** A contender's code for each workload. A call runs one transaction. */
export type Workloads = Record<WorkloadId, (order: Order) => Promise<unknown>>;

/** The sums and counts that a database's ledger reads, by name. */
export type Totals = Readonly<Record<string, number>>;

interface Workload {
  readonly title: string;
  /** What one transaction adds to the totals. */
  readonly effect: Totals;
  /** Checks what no total can show: that a read was made. */
  readonly accepts?: (result: unknown) => boolean;
}

export const WORKLOADS: Record<WorkloadId, Workload> = {
  transfer: { title: 'transfer', effect: { payers: -1, payees: 1 } },
  withdrawal: {
    title: 'withdrawal that depends on the balance',
    effect: { payers: -1 },
    accepts: (balance) => (balance as number) <= 0,
  },
  'transfer-merged': { title: 'transfer with both updates merged', effect: { payers: -1, payees: 1 } },
  tpcb: {
    title: 'TPC-B-like',
    effect: { payees: 1, tellers: 1, branches: 1, history: 1 },
    accepts: (balance) => (balance as number) > 0,
  },
  inserts: { title: 'five independent inserts', effect: { history: 5 } },
  savepoint: { title: 'transfer with a savepoint', effect: { payers: -1, payees: 1 } },
  empty: { title: 'no statement', effect: {} },
};

export const WORKLOAD_IDS = Object.keys(WORKLOADS) as WorkloadId[];
