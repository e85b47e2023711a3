import { concat, EMPTY, ignoreElements, lastValueFrom, map, merge, type Observable } from 'rxjs';
import {
  ReactiveTransactionManager,
  type TransactionAdapter,
  transactional,
} from '../../../../dist/index.js';
import type { Workloads } from './catalogue.js';
import { entriesOf } from './orders.js';
import {
  BALANCE,
  type BalanceRow,
  BRANCH,
  CREDIT,
  DEBIT,
  HISTORY,
  type Statement,
  TELLER,
} from './statements.js';

interface ObservableClient<Result> {
  query(statement: Statement, values: number[]): Observable<Result>;
  /** Only `tpcb` reads rows, so a contender that never runs it may leave this out. */
  rowsOf?(result: Result): readonly BalanceRow[];
}

/** Runs a chain as an application would: with an operator made for that call. */
export const commit = (tm: ReactiveTransactionManager, work$: Observable<unknown>): Promise<unknown> =>
  lastValueFrom(work$.pipe(transactional(tm)), { defaultValue: undefined });

/** The SQL workloads for one of our adapters. */
export function withObservables<Result>(
  db: TransactionAdapter,
  { query, rowsOf }: ObservableClient<Result>,
): Workloads {
  const tm = new ReactiveTransactionManager(db);

  return {
    transfer: ({ from, to, debit, credit }) =>
      commit(tm, concat(query(DEBIT, [debit, from]), query(CREDIT, [credit, to]))),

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
