import type { AdapterConnection } from '../../core/adapter/adapter';
import { IllegalTransactionStateError, UnexpectedRollbackError } from '../../core/errors';
import { loanIsOver } from '../../core/statement/connection-errors';
import type { Loan } from '../../core/statement/lend';
import type { SharedConnection } from './shared-connection';
import type { SavepointConnection } from './savepoint-connection';

type Method = (...args: unknown[]) => unknown;
type WhyRefused = () => Error | undefined;

const CONNECTION_MEMBERS: Record<keyof AdapterConnection | 'canCommitBatch', true> = {
  trouble: true,
  pipelineDepth: true,
  begin: true,
  flush: true,
  commit: true,
  // The savepoint connection has none, so a batch never takes a real COMMIT along.
  canCommitBatch: true,
  stopCommit: true,
  rollback: true,
  savepoint: true,
  cancel: true,
  enlist: true,
  release: true,
};

/**
 * Combines two connections in one object. The members of `AdapterConnection`, which the core calls, come from
 * the savepoint connection. All others, which the adapter's statements call, come from the real connection.
 */
export function proxyConnection(
  connection: SavepointConnection,
  shared: SharedConnection,
): AdapterConnection {
  return new Proxy(shared.real, {
    get(real, key) {
      const owner = Object.hasOwn(CONNECTION_MEMBERS, key) ? connection : real;
      const member: unknown = Reflect.get(owner, key);
      if (typeof member !== 'function' || key === 'constructor') return member;
      const method = (member as Method).bind(owner);
      if (owner === connection) return method;
      return (...args: unknown[]) => {
        shared.check();
        if (connection.isReleased) throw loanIsOver(undefined);
        if (key === 'lend') return lend(connection, shared, method, args);
        const result = method(...args);
        return result instanceof Promise ? trackStatement(connection, shared, result) : result;
      };
    },
  });
}

async function trackStatement<T>(
  connection: SavepointConnection,
  shared: SharedConnection,
  work: Promise<T>,
): Promise<T> {
  const result = await shared.track(work);
  if (connection.isAutocommit) await connection.confirmAutocommit();
  return result;
}

function lend(
  connection: SavepointConnection,
  shared: SharedConnection,
  method: Method,
  [whyRefused, ...rest]: unknown[],
): Loan<unknown> {
  let statements = 0;
  const checkUse: WhyRefused = () => {
    statements++;
    if (connection.isReleased) return loanIsOver(undefined);
    return (
      (whyRefused as WhyRefused)() ?? shared.failure ?? (connection.isPaused ? usedWhilePaused() : undefined)
    );
  };
  const loan = method(checkUse, ...rest) as Loan<unknown>;
  const end = async (): Promise<void> => {
    const ending = loan.end();
    // While this connection is paused, what is in flight belongs to the inner connection, and must not be
    // cancelled with this one.
    await (connection.isPaused ? ending : trackStatement(connection, shared, ending));
    const { trouble } = connection;
    if (connection.isAutocommit && trouble && statements > 1) throw undoneTogether(trouble.cause);
  };
  return { ...loan, end };
}

function usedWhilePaused(): Error {
  return new IllegalTransactionStateError(
    'A connection from use() was used while a statement or transaction that its callback had started was using ' +
      "the test transaction's connection, so nothing was sent. Wait for that work first.",
  );
}

function undoneTogether(cause: unknown): Error {
  return new UnexpectedRollbackError(
    'In a test transaction, the statements of one use() callback share a savepoint, so the one that failed ' +
      'undid the others. Give that statement a use() of its own, or run this test without a test transaction.',
    { cause },
  );
}
