import { entriesOf } from './orders.mjs';
import { BALANCE, BRANCH, CREDIT, DEBIT, HISTORY, TELLER } from './statements.mjs';

/**
 * The SQL workloads for a contender that uses Promises.
 * Independent statements are awaited in turn unless it `overlaps`, because pg deprecates a query on a busy client.
 */
export function withPromises({ transaction, savepoint, query, rowsOf, overlaps = false }) {
  const independent = overlaps
    ? (tx, calls) => Promise.all(calls.map(([statement, values]) => query(tx, statement, values)))
    : async (tx, calls) => {
        for (const [statement, values] of calls) await query(tx, statement, values);
      };

  return {
    transfer: ({ from, to, debit, credit }) =>
      transaction(async (tx) => {
        await query(tx, DEBIT, [debit, from]);
        await query(tx, CREDIT, [credit, to]);
      }),

    'transfer-merged': ({ from, to, debit, credit }) =>
      transaction((tx) =>
        independent(tx, [
          [DEBIT, [debit, from]],
          [CREDIT, [credit, to]],
        ]),
      ),

    tpcb: ({ to, teller, branch, credit }) =>
      transaction(async (tx) => {
        await query(tx, CREDIT, [credit, to]);
        const [{ balance }] = rowsOf(await query(tx, BALANCE, [to]));
        await query(tx, TELLER, [credit, teller]);
        await query(tx, BRANCH, [credit, branch]);
        await query(tx, HISTORY, [teller, branch, to, credit]);
        return balance;
      }),

    inserts: (order) => {
      const calls = entriesOf(order).map((entry) => [HISTORY, entry]);
      return transaction((tx) => independent(tx, calls));
    },

    savepoint: ({ from, to, debit, credit }) =>
      transaction(async (tx) => {
        await query(tx, DEBIT, [debit, from]);
        await savepoint(tx, (inner) => query(inner, CREDIT, [credit, to]));
      }),

    empty: () => transaction(async () => {}),
  };
}
