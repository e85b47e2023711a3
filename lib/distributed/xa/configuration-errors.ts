/** Turns a server's error about its configuration into one that says what to do. Other errors pass through unchanged. */
import type { TableErrorKind } from '../../adapters/sql/sql-dialects';
import type { LogDialect } from './log-dialect';
import type { Resource } from './resource';
import { XaConfigurationError } from './xa-errors';

export function misconfigured({ key, adapter }: Resource, problem: string, cause?: unknown): Error {
  return new XaConfigurationError(`The resource "${key}" (${adapter.name}) ${problem}`, { cause });
}

export function failoverAdvice({ key }: Resource): string {
  return (
    'Point its pool at that server. If this one has taken over from it and has lost no commit, run ' +
    `xa.recover({ failedOver: ['${key}'] }) once.`
  );
}

export function explainPrepare(resource: Resource, error: unknown): unknown {
  return explain(resource, error, resource.twoPhase.explain?.(error, 'prepare'));
}

export function explainRecovery(resource: Resource, error: unknown): unknown {
  return explain(resource, error, resource.twoPhase.explain?.(error, 'recovery'));
}

export function explainLog(
  { resource, dialect }: { readonly resource: Resource; readonly dialect: LogDialect },
  table: string,
  error: unknown,
): unknown {
  const advice: Partial<Record<TableErrorKind, string>> = {
    'no such table': `has no log table ${table}. Run xa.setup(), or put xa.ddl in a migration. If it is in another schema, name that in the table option.`,
    'no such column': `has a table ${table} that is not the log. Choose another name with the table option.`,
    'not allowed': `lacks a privilege on the log. Run GRANT SELECT, INSERT, UPDATE, DELETE ON ${table} for its account.`,
  };
  const kind = dialect.errorKindOf(error);
  return explain(resource, error, kind && advice[kind]);
}

function explain(resource: Resource, error: unknown, problem: string | undefined): unknown {
  return problem ? misconfigured(resource, problem, error) : error;
}
