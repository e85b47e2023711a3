import type { Logger } from 'typeorm';
import { IllegalTransactionStateError } from '../../core/errors';
import { isStandIn } from '../orm/find-database';
import { driverOf, isIdle, poolOf, type Runner } from './internals';
import type { Link } from './link';
import { overlay } from './overlay';

/**
 * A query runner that took a real connection before the join cannot be in a scope, so its statements are refused there.
 * TypeORM keeps no list of such runners, but each shows itself to the logger before it sends a statement.
 */
export function guardEarlyRunners(link: Link): void {
  const { dataSource } = link;
  const driver = driverOf(dataSource);
  const pool = poolOf(driver);
  if (!pool || isStandIn(pool) || isIdle(pool)) return;

  const joinedConnections = new WeakSet<object>();
  const obtain = driver.obtainMasterConnection.bind(driver);
  driver.obtainMasterConnection = async () => {
    const obtained = await obtain();
    joinedConnections.add((Array.isArray(obtained) ? obtained[0] : obtained) as object);
    return obtained;
  };
  const isEarly = (runner: object | undefined): runner is Runner => {
    if (!runner || 'transactions' in runner) return false;
    const { databaseConnection } = runner as Partial<Runner>;
    return databaseConnection !== undefined && !joinedConnections.has(databaseConnection);
  };

  const guarded = (logger: Logger): Logger =>
    overlay(logger, {
      logQuery(sql, parameters, runner): unknown {
        if (sql === 'ROLLBACK' || !isEarly(runner)) return logger.logQuery(sql, parameters, runner);
        // startTransaction() sets the flag before its statement, and leaves it after a failure.
        if (runner.transactionDepth === 0) runner.isTransactionActive = false;
        throw connectedEarly();
      },
    });
  let { logger } = dataSource;
  Object.defineProperty(dataSource, 'logger', {
    get: () => (link.seesUncommitted ? guarded(logger) : logger),
    set: (next: Logger) => (logger = next),
  });
}

function connectedEarly(): Error {
  return new IllegalTransactionStateError(
    'This query runner took its connection before joinTypeOrm(), so its statement would run outside the ' +
      'transaction, and was not sent. Make the runner after that call.',
  );
}
