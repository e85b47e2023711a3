/** Every contender has this many connections, so at concurrency 64 most transactions wait for one. */
export const POOL_SIZE = 8;

/**
 * `effect` is what one transaction adds to the totals that a database's ledger reads.
 * `accepts` checks what no total can show: that a read was made.
 */
export const WORKLOADS = {
  transfer: { title: 'transfer', effect: { payers: -1, payees: 1 } },
  'transfer-merged': { title: 'transfer with both updates merged', effect: { payers: -1, payees: 1 } },
  tpcb: {
    title: 'TPC-B-like',
    effect: { payees: 1, tellers: 1, branches: 1, history: 1 },
    accepts: (balance) => balance > 0,
  },
  inserts: { title: 'five independent inserts', effect: { history: 5 } },
  savepoint: { title: 'transfer with a savepoint', effect: { payers: -1, payees: 1 } },
  empty: { title: 'no statement', effect: {} },
};
