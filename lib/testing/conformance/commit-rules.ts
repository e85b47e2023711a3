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

export const COMMIT_RULES: readonly Rule[] = [
  {
    name: 'commits on completion, and shows nothing to others before that',
    async check(fixture) {
      const look$ = defer(() => fixture.assertCommitted([]));
      await completion(fixture.scope(concat(fixture.write(1), fixture.write(2), look$)));
      await fixture.assertCommitted([1, 2]);
    },
  },
  {
    name: 'has committed by the time that the first value arrives',
    async check(fixture) {
      await firstValueFrom(fixture.scope(concat(of('value'), fixture.write(1))));
      await fixture.assertCommitted([1]);
    },
  },
  {
    name: 'rolls back on an error, and passes on the same object',
    options: { poolSize: 1 },
    async check(fixture) {
      assert.equal(await errorOf(fixture.scope(concat(fixture.write(1), failure$))), FAILURE);
      await fixture.assertCommitted([]);
    },
  },
  {
    name: 'rolls back when unsubscribed between two writes',
    options: { poolSize: 1 },
    async check(fixture) {
      const leave = new Subject<void>();
      const first$ = fixture.write(1).pipe(tap({ complete: () => leave.next() }));
      await completion(fixture.scope(concat(first$, fixture.write(2))).pipe(takeUntil(leave)));
      await fixture.manager.drain();
      await fixture.assertCommitted([]);
    },
  },
  {
    name: 'rolls back an endless source at its timeout',
    async check(fixture) {
      await assertFails(
        fixture.scope(concat(fixture.write(1), NEVER), { timeout: 100 }),
        TransactionTimeoutError,
      );
      await fixture.assertCommitted([]);
    },
  },
  {
    name: 'rolls back without an error after setRollbackOnly()',
    async check(fixture) {
      await fixture.manager.run(async (transaction) => {
        await completion(fixture.write(1));
        transaction.setRollbackOnly();
      });
      await fixture.assertCommitted([]);
    },
  },
  {
    name: 'sends nothing before subscription, and makes each subscription a transaction',
    async check(fixture) {
      let id = 0;
      fixture.write(9);
      const work$ = fixture.scope(defer(() => concat(fixture.write(++id), id === 1 ? failure$ : [])));
      await errorOf(work$);
      await completion(work$);
      await fixture.assertCommitted([2]);
    },
  },
  {
    name: 'begins and ends an eager transaction that has no statement',
    options: { poolSize: 1 },
    async check(fixture) {
      const { manager } = fixture;
      await completion(
        manager.getTransaction({ begin: 'eager' }).pipe(concatMap((tx) => manager.commit(tx))),
      );
      await completion(
        manager.getTransaction({ begin: 'eager' }).pipe(concatMap((tx) => manager.rollback(tx))),
      );
      await completion(fixture.write(1));
      await fixture.assertCommitted([1]);
    },
  },
  {
    name: 'commits 50 merged writes that are its first statements',
    async check(fixture) {
      await completion(fixture.scope(merge(...upTo(50).map((id) => fixture.write(id)))));
      await fixture.assertCommitted(upTo(50));
    },
  },
  {
    name: 'keeps 100 concurrent transactions apart on one connection',
    options: { poolSize: 1 },
    async check(fixture) {
      const work = (id: number): Promise<unknown> => {
        const writes$ = concat(fixture.write(id), fixture.write(id + 100));
        return id % 2 === 0
          ? errorOf(fixture.scope(concat(writes$, failure$)))
          : completion(fixture.scope(writes$));
      };
      await Promise.all(upTo(100).map(work));
      await fixture.assertCommitted(upTo(200).filter((id) => id % 2 === 1));
    },
  },
  {
    name: 'reads its own writes, which a transaction beside it cannot',
    needs: 'read',
    async check(fixture) {
      const read$ = fixture.subject.read(fixture.adapter);
      await fixture.manager.run(async () => {
        await completion(concat(fixture.write(1), fixture.write(2)));
        assert.deepEqual(sorted(await firstValueFrom(read$)), [1, 2]);
        assert.deepEqual(await firstValueFrom(fixture.scope(read$, { propagation: 'REQUIRES_NEW' })), []);
      });
    },
  },
  {
    name: 'autocommits outside a transaction, also on a connection that has just had one',
    options: { poolSize: 1 },
    async check(fixture) {
      await errorOf(fixture.scope(concat(fixture.write(1), failure$)));
      await completion(fixture.write(2));
      await fixture.assertCommitted([2]);
      await completion(concat(fixture.scope(fixture.write(3)), fixture.write(4)));
      await fixture.assertCommitted([2, 3, 4]);
    },
  },
  {
    name: 'refuses a statement outside a transaction under requireTransaction',
    options: { requireTransaction: true },
    async check(fixture) {
      await assertFails(fixture.write(1), IllegalTransactionStateError);
      await fixture.assertCommitted([]);
    },
  },
  {
    name: 'refuses a statement that comes after its transaction has ended',
    async check(fixture) {
      const ended = await fixture.manager.run((transaction) =>
        completion(fixture.write(1)).then(() => transaction),
      );
      await assertFails(fixture.write(2).pipe(within(ended)), TransactionClosedError);
      await fixture.assertCommitted([1]);
    },
  },
  {
    name: "delivers results in the subscriber's context, whoever had the connection before",
    options: { poolSize: 1 },
    async check(fixture) {
      const seen: (string | undefined)[] = [];
      const write = (id: number, name: string): Promise<void> =>
        completion(
          fixture.scope(
            fixture.write(id).pipe(tap({ complete: () => seen.push(currentTransaction()?.name) })),
            {
              name,
            },
          ),
        );
      await write(1, 'first');
      await write(2, 'second');
      assert.deepEqual(seen, ['first', 'second']);
    },
  },
  {
    name: 'lets hooks write before the commit, and after it on one connection',
    options: { poolSize: 1 },
    async check(fixture) {
      await fixture.manager.run((transaction) => {
        transaction.beforeCommit(() => fixture.write(1));
        transaction.afterCommit(() => fixture.assertCommitted([1]));
        transaction.afterCommit(() => fixture.write(2));
        transaction.afterRollback(() => fixture.write(3));
      });
      await fixture.assertCommitted([1, 2]);
    },
  },
  {
    name: 'retries in a fresh transaction, and keeps the last attempt alone',
    options: { poolSize: 1 },
    async check(fixture) {
      const work$ = fixture.manager.execute(
        ({ attempt }) => concat(fixture.write(attempt), attempt < 3 ? failure$ : []),
        {
          retry: { count: 2, when: (error) => error === FAILURE },
        },
      );
      await completion(work$);
      await fixture.assertCommitted([3]);
    },
  },
];
