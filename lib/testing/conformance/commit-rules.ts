/** Commit, rollback and autocommit. */
import assert from 'node:assert/strict';
import {
  concat,
  concatMap,
  defer,
  firstValueFrom,
  merge,
  NEVER,
  of,
  Subject,
  takeUntil,
  tap,
  throwError,
} from 'rxjs';
import {
  IllegalTransactionStateError,
  TransactionClosedError,
  TransactionTimeoutError,
} from '../../core/errors';
import { currentTransaction } from '../../core/manager/current-transaction';
import { within } from '../../core/operators/within';
import { assertFails, completion, errorOf, FAILURE, type Rule, sorted, upTo } from './fixture';

const failure$ = throwError(() => FAILURE);

export const ENDING_RULES: readonly Rule[] = [
  {
    name: 'commits on completion, and shows nothing to others before that',
    async check(bench) {
      const look$ = defer(() => bench.assertCommitted([]));
      await completion(bench.scope(concat(bench.write(1), bench.write(2), look$)));
      await bench.assertCommitted([1, 2]);
    },
  },
  {
    name: 'has committed by the time that the first value arrives',
    async check(bench) {
      await firstValueFrom(bench.scope(concat(of('value'), bench.write(1))));
      await bench.assertCommitted([1]);
    },
  },
  {
    name: 'rolls back on an error, and passes on the same object',
    options: { poolSize: 1 },
    async check(bench) {
      assert.equal(await errorOf(bench.scope(concat(bench.write(1), failure$))), FAILURE);
      await bench.assertCommitted([]);
    },
  },
  {
    name: 'rolls back when unsubscribed between two writes',
    options: { poolSize: 1 },
    async check(bench) {
      const leave = new Subject<void>();
      const first$ = bench.write(1).pipe(tap({ complete: () => leave.next() }));
      await completion(bench.scope(concat(first$, bench.write(2))).pipe(takeUntil(leave)));
      await bench.manager.drain();
      await bench.assertCommitted([]);
    },
  },
  {
    name: 'rolls back an endless source at its timeout',
    async check(bench) {
      await assertFails(
        bench.scope(concat(bench.write(1), NEVER), { timeout: 100 }),
        TransactionTimeoutError,
      );
      await bench.assertCommitted([]);
    },
  },
  {
    name: 'rolls back without an error after setRollbackOnly()',
    async check(bench) {
      await bench.manager.run(async (transaction) => {
        await completion(bench.write(1));
        transaction.setRollbackOnly();
      });
      await bench.assertCommitted([]);
    },
  },
  {
    name: 'sends nothing before subscription, and makes each subscription a transaction',
    async check(bench) {
      let id = 0;
      bench.write(9);
      const work$ = bench.scope(defer(() => concat(bench.write(++id), id === 1 ? failure$ : [])));
      await errorOf(work$);
      await completion(work$);
      await bench.assertCommitted([2]);
    },
  },
  {
    name: 'begins and ends an eager transaction that has no statement',
    options: { poolSize: 1 },
    async check(bench) {
      const { manager } = bench;
      await completion(
        manager.getTransaction({ begin: 'eager' }).pipe(concatMap((tx) => manager.commit(tx))),
      );
      await completion(
        manager.getTransaction({ begin: 'eager' }).pipe(concatMap((tx) => manager.rollback(tx))),
      );
      await completion(bench.write(1));
      await bench.assertCommitted([1]);
    },
  },
  {
    name: 'commits 50 merged writes that are its first statements',
    async check(bench) {
      await completion(bench.scope(merge(...upTo(50).map((id) => bench.write(id)))));
      await bench.assertCommitted(upTo(50));
    },
  },
  {
    name: 'keeps 100 concurrent transactions apart on one connection',
    options: { poolSize: 1 },
    async check(bench) {
      const work = (id: number): Promise<unknown> => {
        const writes$ = concat(bench.write(id), bench.write(id + 100));
        return id % 2 === 0
          ? errorOf(bench.scope(concat(writes$, failure$)))
          : completion(bench.scope(writes$));
      };
      await Promise.all(upTo(100).map(work));
      await bench.assertCommitted(upTo(200).filter((id) => id % 2 === 1));
    },
  },
  {
    name: 'reads its own writes, which a transaction beside it cannot',
    needs: 'read',
    async check(bench) {
      const read$ = bench.subject.read(bench.adapter);
      await bench.manager.run(async () => {
        await completion(concat(bench.write(1), bench.write(2)));
        assert.deepEqual(sorted(await firstValueFrom(read$)), [1, 2]);
        assert.deepEqual(await firstValueFrom(bench.scope(read$, { propagation: 'REQUIRES_NEW' })), []);
      });
    },
  },
  {
    name: 'autocommits outside a transaction, also on a connection that has just had one',
    options: { poolSize: 1 },
    async check(bench) {
      await errorOf(bench.scope(concat(bench.write(1), failure$)));
      await completion(bench.write(2));
      await bench.assertCommitted([2]);
      await completion(concat(bench.scope(bench.write(3)), bench.write(4)));
      await bench.assertCommitted([2, 3, 4]);
    },
  },
  {
    name: 'refuses a statement outside a transaction under requireTransaction',
    options: { requireTransaction: true },
    async check(bench) {
      await assertFails(bench.write(1), IllegalTransactionStateError);
      await bench.assertCommitted([]);
    },
  },
  {
    name: 'refuses a statement that comes after its transaction has ended',
    async check(bench) {
      const ended = await bench.manager.run((transaction) =>
        completion(bench.write(1)).then(() => transaction),
      );
      await assertFails(bench.write(2).pipe(within(ended)), TransactionClosedError);
      await bench.assertCommitted([1]);
    },
  },
  {
    name: "delivers results in the subscriber's context, whoever had the connection before",
    options: { poolSize: 1 },
    async check(bench) {
      const seen: (string | undefined)[] = [];
      const write = (id: number, name: string): Promise<void> =>
        completion(
          bench.scope(bench.write(id).pipe(tap({ complete: () => seen.push(currentTransaction()?.name) })), {
            name,
          }),
        );
      await write(1, 'first');
      await write(2, 'second');
      assert.deepEqual(seen, ['first', 'second']);
    },
  },
  {
    name: 'lets hooks write before the commit, and after it on one connection',
    options: { poolSize: 1 },
    async check(bench) {
      await bench.manager.run((transaction) => {
        transaction.beforeCommit(() => bench.write(1));
        transaction.afterCommit(() => bench.assertCommitted([1]));
        transaction.afterCommit(() => bench.write(2));
        transaction.afterRollback(() => bench.write(3));
      });
      await bench.assertCommitted([1, 2]);
    },
  },
  {
    name: 'retries in a fresh transaction, and keeps the last attempt alone',
    options: { poolSize: 1 },
    async check(bench) {
      const work$ = bench.manager.execute(
        ({ attempt }) => concat(bench.write(attempt), attempt < 3 ? failure$ : []),
        {
          retry: { count: 2, when: (error) => error === FAILURE },
        },
      );
      await completion(work$);
      await bench.assertCommitted([3]);
    },
  },
];
