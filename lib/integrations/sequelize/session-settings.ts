/** Gives one statement the session settings that Sequelize gives its own connections, and takes them back. */
import { noop } from 'rxjs';
import type { SqlConnection } from '../../adapters/sql/sql-connection';
import type { StandInRequest } from '../../adapters/stand-in/request';
import { sendOnPool } from '../../adapters/stand-in/stand-in-pool';
import type { AdapterConnection } from '../../core/adapter/adapter';
import { runStatement } from '../../core/statement/statement';
import type { JoinedDatabase } from '../orm/joined-database';
import type { Statement } from './driver';

/** The commands that go before and after a statement. */
export interface SettingsChange {
  readonly apply: string;
  readonly restore: string;
  /** The settings are local to a PostgreSQL transaction, whose rollback restores them after any failure. */
  readonly isLocal: boolean;
}

/**
 * Runs `send` on the adapter's connection. With a `change` it goes between the two commands, as one turn on the
 * connection, so that no other statement has the settings.
 */
export function sendWithSettings<Result>(
  { profile }: JoinedDatabase,
  { sql, values }: Statement,
  change: SettingsChange | undefined,
  send: (connection: never) => Promise<Result>,
): Promise<Result> {
  const operation = (connection: AdapterConnection): Promise<Result> =>
    change
      ? between(connection as AdapterConnection & SqlConnection, change, () => send(connection as never))
      : send(connection as never);
  // On the pool, a request is checked as any other and then run. Its other ways of being answered are a connection's.
  const request: Pick<StandInRequest<unknown, Result>, 'sql' | 'values' | 'run'> = {
    sql,
    values,
    run: (context) => runStatement(profile.adapter, operation, context),
  };
  return sendOnPool(profile, () => request as StandInRequest<unknown, Result>);
}

async function between<Result>(
  connection: SqlConnection,
  { apply, restore, isLocal }: SettingsChange,
  send: () => Promise<Result>,
): Promise<Result> {
  // On a pipeline the next statement does not wait for this one, so all three must be sent at once.
  if (isLocal && (connection.pipelineDepth ?? 1) > 1) {
    const steps = [connection.ask(apply), send(), connection.ask(restore)] as const;
    await Promise.allSettled(steps);
    return (await Promise.all(steps))[1];
  }
  try {
    await connection.ask(apply);
    return await send();
  } finally {
    await connection.ask(restore).catch(isLocal ? noop : (error: unknown) => connection.abandon(error));
  }
}
