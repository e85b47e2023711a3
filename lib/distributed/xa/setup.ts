import { createTableIfMissing } from '../../adapters/sql/create-table';
import type { BorrowOptions } from '../../adapters/sql/autocommit-connection';
import type { DecisionLog } from './decision-log';
import type { LogTable } from './log-table';
import { PrimaryConnections } from './primary-connections';
import type { RecoverySettings } from './recovery-pass';
import type { ResourceCommands } from './resource-commands';
import { explainRecovery, misconfigured } from './configuration-errors';

/** What `setup()` found. */
export interface SetupReport {
  /** The settings that allow two-phase commit, but would not keep it whole through a crash or a power cut. */
  readonly warnings: readonly string[];
}

export async function setUp(
  { resources, log }: RecoverySettings,
  borrowOptions: BorrowOptions,
): Promise<SetupReport> {
  const primaries = new PrimaryConnections(borrowOptions);
  const warnings: string[] = [];
  for (const resource of resources) {
    const found = await primaries.withConnection(resource, ({ commands }) =>
      inspect(commands, resource === log.resource),
    );
    warnings.push(...found.map((warning) => `The resource "${resource.key}" ${warning}`));
  }
  await log.withConnection(primaries, async (table) => {
    await create(log, table);
    await checkTable(log, table);
  });
  return { warnings };
}

async function inspect(commands: ResourceCommands, isLog: boolean): Promise<readonly string[]> {
  const { resource } = commands;
  const { blocker, warnings } = await commands.inspect(isLog);
  if (blocker) throw misconfigured(resource, blocker);
  await commands.listPrepared().catch((error: unknown) => {
    throw explainRecovery(resource, error);
  });
  return warnings;
}

function create({ resource, dialect }: DecisionLog, { name, connection: { ask } }: LogTable): Promise<void> {
  const table = {
    name,
    columns: 'id, format, branches, writer, kept_at',
    ddl: dialect.create(name),
  };
  const advice = 'Check that its schema exists and grant CREATE on that, or put xa.ddl in a migration.';
  return createTableIfMissing(ask, dialect, table, (cause) =>
    misconfigured(resource, `may not create the log table ${name}. ${advice}`, cause),
  );
}

/** Checks that the table is durable, and runs recovery's statements on it. It leaves no row behind. */
async function checkTable({ resource, dialect }: DecisionLog, table: LogTable): Promise<void> {
  const defect = await dialect.defectOf(table.connection.ask, table.name);
  if (defect) throw misconfigured(resource, `has a log table that ${defect}`);
  await table.probeKey();
  await table.keep(['']);
  await table.remove([{ transaction: '', keptFor: undefined }]);
}
