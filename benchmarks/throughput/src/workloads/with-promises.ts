import type { Workloads } from './catalogue.js';
import { entriesOf, isCovered } from './orders.js';
import {
  BALANCE,
  type BalanceRow,
  BRANCH,
  CREDIT,
  DEBIT,
  HISTORY,
  LOCK,
  type Statement,
  TELLER,
} from './statements.js';

/** `Tx` is the contender's handle on a transaction, and `Result` is what its statements give. */
export interface PromiseClient<Tx, Result> {
  readonly transaction: (work: (tx: Tx) => Promise<unknown>) => Promise<unknown>;
  /** A contender that takes its `savepoint` workload from elsewhere may leave this out. */
  readonly savepoint?: (tx: Tx, work: (inner: Tx) => Promise<unknown>) => Promise<unknown>;
  readonly query: (tx: Tx, statement: Statement, values: number[]) => Promise<Result>;
  readonly rowsOf: (result: Result) => readonly BalanceRow[];
  readonly overlaps?: boolean;
}

type Call = readonly [statement: Statement, values: number[]];

/**
 * The SQL workloads for a contender that uses Promises.
 * Independent statements are awaited in turn unless it `overlaps`, because pg deprecates a query on a busy client.
 */
export function withPromises<Tx, Result>({
  transaction,
  savepoint,
  query,
  rowsOf,
  overlaps = false,
}: PromiseClient<Tx, Result>): Workloads {
  const independent: (tx: Tx, calls: readonly Call[]) => Promise<unknown> = overlaps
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

    withdrawal: ({ from, debit }) =>
      transaction(async (tx) => {
        const [{ balance }] = rowsOf(await query(tx, LOCK, [from]));
        if (isCovered(balance, debit)) await query(tx, DEBIT, [debit, from]);
        return balance;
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
      const calls = entriesOf(order).map((entry): Call => [HISTORY, entry]);
      return transaction((tx) => independent(tx, calls));
    },

    savepoint: ({ from, to, debit, credit }) =>
      transaction(async (tx) => {
        await query(tx, DEBIT, [debit, from]);
        await savepoint!(tx, (inner) => query(inner, CREDIT, [credit, to]));
      }),

    empty: () => transaction(async () => {}),
  };
}
