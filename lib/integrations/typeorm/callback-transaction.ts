import type { EntityManager } from 'typeorm';
import type { OrmTransaction } from '../orm/orm-transaction';
import type { JoinedRunner } from './joined-runner';
import type { Link } from './link';

type Work = (manager: EntityManager) => unknown;

/** `EntityManager.transaction()`, with or without an isolation level before the callback. */
export type TransactionMethod = (
  this: EntityManager,
  first: string | Work,
  second?: Work,
) => Promise<unknown>;

/** Makes the `transaction()` of a joined DataSource's entity managers. `original` is TypeORM's. */
export function transactionMethod(link: Link, original: TransactionMethod): TransactionMethod {
  return function transaction(first, second) {
    const work = typeof first === 'function' ? first : second;
    const level = typeof first === 'string' ? first : undefined;
    const outer = this.queryRunner as JoinedRunner | undefined;
    const isLeftToTypeOrm = outer && (outer.isInNativeTransaction || link.database.isMigrating);
    // For a missing callback and a released runner, TypeORM has errors of its own.
    if (!work || outer?.isReleased || isLeftToTypeOrm) return original.call(this, first, second);
    const run = (): Promise<unknown> => runCallback(link, outer, level, work);
    return outer ? outer.transactions.send(run) : (link.announceStart()?.then(run) ?? run());
  };
}

/** Each attempt gets a query runner of its own, so that callbacks side by side cannot end each other's transaction. */
async function runCallback(
  link: Link,
  outer: JoinedRunner | undefined,
  level: string | undefined,
  work: Work,
): Promise<unknown> {
  const runners: JoinedRunner[] = [];
  const attempt = async (transaction: OrmTransaction): Promise<unknown> => {
    const runner = link.dataSource.createQueryRunner() as unknown as JoinedRunner;
    runners.push(runner);
    if (outer) Object.assign(runner, { lender: outer, data: outer.data });
    try {
      const starting = runner.transactions.adopt(transaction, false);
      if (starting) await starting;
      return await work(runner.manager);
    } catch (error) {
      await runner.transactions.announceRollback(transaction);
      throw error;
    }
  };
  try {
    return await link.database.transaction(
      link.optionsFor(level, outer?.transactions.hasOwn ?? false),
      attempt,
    );
  } finally {
    for (const runner of runners) await runner.release();
  }
}
