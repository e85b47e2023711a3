import type { TransactionAdapter } from '../../core/adapter/adapter';
import { anAdapter } from '../../core/adapter/adapter-options';
import type { TwoPhaseAdapter, TwoPhaseParticipant } from '../../core/adapter/two-phase';
import type { ErrorHandler } from '../../core/connection/supervisor';
import {
  aFunction,
  aString,
  aTimeout,
  checkOptions,
  type Checks,
  invalid,
  isDelay,
  satisfying,
} from '../../core/options/checks';
import { sqlFamilies } from '../../adapters/sql/sql-connection';
import { aTableName } from '../../adapters/sql/sql-dialects';
import { NAME } from './ids';
import type { LogDialect } from './log-dialect';
import { MYSQL_LOG } from './mysql-log';
import { listOf } from './operator-options';
import { POSTGRESQL_LOG } from './postgresql-log';
import type { Resource } from './resource';
import { XaConfigurationError } from './xa-errors';

/** The options of an `XaAdapter`. Every instance of a service must have the same `name`, keys and log. */
export interface XaOptions<Key extends string = string> {
  /** Marks this service's branches. Any other service that uses one of these databases must have a different name. */
  readonly name: string;
  /** A `TwoPhaseAdapter`, such as a `PgAdapter` or a `MysqlAdapter`, for each database or broker. */
  readonly resources: Readonly<Record<Key, TransactionAdapter>>;
  /** The SQL database that keeps the decisions. It is never prepared, so choose the one that is used most. */
  readonly log: [Key][Key extends unknown ? 0 : never];
  /** The log's table, with a schema in front if need be. Default: `'rxtx_decision'`. */
  readonly table?: string | undefined;
  /** Recovery leaves alone a transaction that began less than this many ms ago. Default: 30,000. */
  readonly recoverAfter?: number | undefined;
  /** Milliseconds to wait behind an idle savepoint scope, or for an overdue decision. Default: 30,000. */
  readonly acquireTimeout?: number | undefined;
}

/** The options of `keepRecovering()`. */
export interface KeepRecoveringOptions {
  /** Milliseconds from the end of one pass to the next. Default: 10,000. */
  readonly interval?: number | undefined;
  /** Gets each failure and heuristic outcome of each pass. Default: a process warning. */
  readonly onError?: ErrorHandler | undefined;
}

export interface Settings {
  readonly name: string;
  readonly resources: readonly Resource[];
  readonly log: Resource;
  readonly logDialect: LogDialect;
  readonly table: string;
  readonly recoverAfter: number;
  readonly acquireTimeout: number | undefined;
}

const LOG_DIALECTS = { postgresql: POSTGRESQL_LOG, mysql: MYSQL_LOG };
const NAME_RULE = 'up to 32 letters, digits, dots, dashes and underscores';

const aName = satisfying<string>(NAME_RULE, (value) => typeof value === 'string' && NAME.test(value));

const CHECKS: Checks<Omit<Settings, 'log' | 'logDialect'> & { log: string }> = {
  name: aName,
  resources: resourcesFrom,
  log: aString,
  table: aTableName,
  recoverAfter: satisfying('milliseconds, from 0', isDelay),
  acquireTimeout: aTimeout,
};

export const KEEP_RECOVERING_CHECKS: Checks<KeepRecoveringOptions> = {
  interval: aTimeout,
  onError: aFunction,
};

export function settingsFrom(options: unknown): Settings {
  const label = (key: string): string => `"${key}" in XaAdapter options`;
  const checked = checkOptions(options, CHECKS, 'XaAdapter options');
  const name = aName(checked.name, label('name'));
  const resources = checked.resources ?? resourcesFrom(undefined, label('resources'));
  const log = resources.find(({ key }) => key === checked.log);
  if (!log) throw invalid(label('log'), checked.log, `one of ${listOf(resources)}`);
  const family = sqlFamilies.get(log.adapter);
  if (!family) {
    throw new XaConfigurationError(
      `The resource "${log.key}" (${log.adapter.name}) cannot keep the log, which is a table. Name a PgAdapter or ` +
        'a MysqlAdapter in the log option.',
    );
  }
  const { table = 'rxtx_decision', recoverAfter = 30_000, acquireTimeout } = checked;
  return { name, resources, log, logDialect: LOG_DIALECTS[family], table, recoverAfter, acquireTimeout };
}

function resourcesFrom(value: unknown, label: string): Resource[] {
  const entries =
    typeof value === 'object' && value !== null && !Array.isArray(value) ? Object.entries(value) : [];
  if (entries.length === 0) throw invalid(label, value, 'an object with an adapter for each database');
  return entries.map(([key, adapter], index) => {
    aName(key, `key of ${label}`);
    const [firstKey] = entries.find(([, other]) => other === adapter) ?? [key];
    if (firstKey !== entries[index]?.[0])
      throw new TypeError(`The resources "${firstKey}" and "${key}" are one adapter. List it once.`);
    return resourceFrom(key, adapter);
  });
}

function resourceFrom(key: string, value: unknown): Resource {
  const adapter = anAdapter(value, `resource "${key}" of an XaAdapter`) as TwoPhaseAdapter;
  const { twoPhase } = adapter as Partial<TwoPhaseAdapter>;
  if (twoPhase) return { key, adapter, twoPhase: checkParticipant(key, twoPhase) };
  throw new XaConfigurationError(
    adapter.covers
      ? `The resource "${key}" is itself made of adapters. List each of those as a resource.`
      : `The resource "${key}" (${adapter.name}) cannot prepare a transaction: its adapter has no twoPhase. ` +
          'Commit the change for it to an outbox (rxjs-transactional/outbox) in one of the SQL databases, and let ' +
          'a relay apply it.',
  );
}

/** A method that is found missing only in the second phase would leave a branch prepared. */
function checkParticipant(key: string, twoPhase: TwoPhaseParticipant): TwoPhaseParticipant {
  const { demarcation, takeover } = twoPhase;
  const groups: [string, object | undefined, string[]][] = [
    ['twoPhase', twoPhase, ['prepare', 'finish', 'listPrepared', 'serverOf']],
    ['twoPhase.demarcation', demarcation, ['start', 'end', 'commit', 'rollback']],
    ['twoPhase.takeover', takeover, ['detach', 'uptime']],
  ];
  for (const [path, group, methods] of groups)
    for (const method of group ? methods : [])
      aFunction(Reflect.get(Object(group) as object, method), `${path}.${method} of the resource "${key}"`);
  return twoPhase;
}
