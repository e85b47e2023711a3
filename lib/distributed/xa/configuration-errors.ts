/** Turns a server's error about its configuration into one that says what to do. Other errors pass through unchanged. */
import type { ErrorKind, Resource } from './dialect';
import { PREPARE_IS_OFF } from './postgresql';
import { XaConfigurationError } from './xa-errors';

type AdviceByKind = Partial<Record<ErrorKind, string>>;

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
  return explain(resource, error, {
    'prepare is off': PREPARE_IS_OFF,
    'no room to prepare':
      'has as many prepared transactions as max_prepared_transactions allows. Raise it to max_connections or ' +
      'more, and check that recovery is running.',
  });
}

export function explainRecovery(resource: Resource, error: unknown): unknown {
  return explain(resource, error, {
    'not allowed': `lacks a privilege that recovery needs. ${resource.dialect.privilegeAdvice}`,
  });
}

export function explainLog(resource: Resource, table: string, error: unknown): unknown {
  return explain(resource, error, {
    'no such table': `has no log table ${table}. Run xa.setup(), or put xa.ddl in a migration. If it is in another schema, name that in the table option.`,
    'no such column': `has a table ${table} that is not the log. Choose another name with the table option.`,
    'not allowed': `lacks a privilege on the log. Run GRANT SELECT, INSERT, UPDATE, DELETE ON ${table} for its account.`,
  });
}

function explain(resource: Resource, error: unknown, advice: AdviceByKind): unknown {
  const kind = resource.dialect.errorKindOf(error);
  const problem = kind && advice[kind];
  return problem ? misconfigured(resource, problem, error) : error;
}
