import {
  concat,
  concatMap,
  EMPTY,
  ignoreElements,
  lastValueFrom,
  map,
  merge,
  type Observable,
  of,
} from 'rxjs';
import {
  ReactiveTransactionManager,
  type TransactionAdapter,
  transactional,
} from '../../../../dist/index.js';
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

interface ObservableClient<Result> {
  query(statement: Statement, values: number[]): Observable<Result>;
  /** If given, the transfer is a batch. */
  batch?(statements: Observable<Result>[]): Observable<unknown>;
  /** A contender that runs no workload that reads rows may leave this out. */
  rowsOf?(result: Result): readonly BalanceRow[];
}

/** Runs a chain as an application would: with an operator made for that call. */
export const commit = (tm: ReactiveTransactionManager, work$: Observable<unknown>): Promise<unknown> =>
  lastValueFrom(work$.pipe(transactional(tm)), { defaultValue: undefined });

/** The SQL workloads for one of our adapters. */
export function withObservables<Result>(
  db: TransactionAdapter,
  { query, batch, rowsOf }: ObservableClient<Result>,
): Workloads {
  const tm = new ReactiveTransactionManager(db);

  return {
    transfer: batch
      ? ({ from, to, debit, credit }) =>
          commit(tm, batch([query(DEBIT, [debit, from]), query(CREDIT, [credit, to])]))
      : ({ from, to, debit, credit }) =>
          commit(tm, concat(query(DEBIT, [debit, from]), query(CREDIT, [credit, to]))),

    withdrawal: ({ from, debit }) =>
      commit(
        tm,
        query(LOCK, [from]).pipe(
          concatMap((result) => {
            const [{ balance }] = rowsOf!(result);
            return isCovered(balance, debit)
              ? query(DEBIT, [debit, from]).pipe(map(() => balance))
              : of(balance);
          }),
        ),
      ),

    'transfer-merged': ({ from, to, debit, credit }) =>
      commit(tm, merge(query(DEBIT, [debit, from]), query(CREDIT, [credit, to]))),

    tpcb: ({ to, teller, branch, credit }) =>
      commit(
        tm,
        concat(
          query(CREDIT, [credit, to]),
          query(BALANCE, [to]).pipe(map((result) => rowsOf!(result)[0].balance)),
          concat(
            query(TELLER, [credit, teller]),
            query(BRANCH, [credit, branch]),
            query(HISTORY, [teller, branch, to, credit]),
          ).pipe(ignoreElements()),
        ),
      ),

    inserts: (order) => commit(tm, merge(...entriesOf(order).map((entry) => query(HISTORY, entry)))),

    savepoint: ({ from, to, debit, credit }) =>
      commit(
        tm,
        concat(
          query(DEBIT, [debit, from]),
          query(CREDIT, [credit, to]).pipe(transactional(tm, { propagation: 'NESTED' })),
        ),
      ),

    empty: () => commit(tm, EMPTY),
  };
}
