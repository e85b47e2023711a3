import { createUnlessThere } from '../../adapters/sql/create-table';
import type { Visit, Visitor } from '../../adapters/sql/autocommit-connection';
import type { Resource } from './dialect';
import type { LogTable } from './log-table';
import { Primaries } from './primary-connections';
import type { Territory } from './recovery';
import { explainRecovery, misconfigured } from './configuration-errors';

/** What `setup()` found. */
export interface SetupReport {
  /** The settings that allow two-phase commit, but would not keep it whole through a crash or a power cut. */
  readonly warnings: readonly string[];
}

export async function setUp({ resources, log }: Territory, visitor: Visitor): Promise<SetupReport> {
  const primaries = new Primaries(visitor);
  const warnings: string[] = [];
  for (const resource of resources) {
    const found = await primaries.visit(resource, (fresh) =>
      inspect(resource, fresh, resource === log.resource),
    );
    warnings.push(...found.map((warning) => `The resource "${resource.key}" ${warning}`));
  }
  await log.visit(primaries, async (table) => {
    await create(log.resource, table);
    await tryOut(log.resource, table);
  });
  return { warnings };
}

async function inspect(resource: Resource, { ask }: Visit, isLog: boolean): Promise<string[]> {
  const { obstacle, warnings } = await resource.dialect.inspect(ask, { isLog });
  if (obstacle) throw misconfigured(resource, obstacle);
  await resource.dialect.list(ask).catch((error: unknown) => {
    throw explainRecovery(resource, error);
  });
  return warnings;
}

function create(resource: Resource, { name, visit: { ask } }: LogTable): Promise<void> {
  const table = {
    name,
    columns: 'id, format, branches, writer, kept_at',
    ddl: resource.dialect.log.create(name),
  };
  const remedy = 'Check that its schema exists and grant CREATE on that, or put xa.ddl in a migration.';
  return createUnlessThere(ask, resource.dialect, table, (cause) =>
    misconfigured(resource, `may not create the log table ${name}. ${remedy}`, cause),
  );
}

/** Does all that recovery does with the table, and leaves nothing in it. */
async function tryOut(resource: Resource, table: LogTable): Promise<void> {
  const defect = await resource.dialect.defectOf(table.visit.ask, table.name);
  if (defect) throw misconfigured(resource, `has a log table that ${defect}`);
  await table.tryKey();
  await table.keep(['']);
  await table.remove([{ transaction: '', keptFor: undefined }]);
}
