import type { DecisionLog } from './decision-log';
import type { Resource } from './dialect';
import { randomMark } from './ids';
import type { Territory } from './recovery';
import { explainLog, explainRecovery, misconfigured } from './remedies';
import { type Visit, visit, type Visitor } from './visit';

/** What `setup()` found. */
export interface SetupReport {
  /** The settings that allow two-phase commit, but would not keep it whole through a power cut. */
  readonly warnings: readonly string[];
}

export async function setUp({ resources, log }: Territory, visitor: Visitor): Promise<SetupReport> {
  const warnings: string[] = [];
  for (const resource of resources) {
    const found = await visit(resource, visitor, (fresh) =>
      inspect(resource, fresh, resource === log.resource),
    );
    warnings.push(...found.map((warning) => `The resource "${resource.key}" ${warning}`));
  }
  await visit(log.resource, visitor, async (fresh) => {
    await createUnlessThere(log, fresh);
    await tryOut(log, fresh);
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

/** It looks first, since even IF NOT EXISTS takes the right to create tables. */
async function createUnlessThere({ resource, table, ddl }: DecisionLog, { ask }: Visit): Promise<void> {
  const isThere = (): Promise<boolean> =>
    ask(`SELECT id, format, branches, writer FROM ${table} WHERE id = ''`).then(
      () => true,
      (error: unknown) => {
        if (resource.dialect.meaningOf(error) === 'no such table') return false;
        throw explainLog(resource, table, error);
      },
    );
  if (await isThere()) return;
  try {
    await ask(ddl);
  } catch (error) {
    // Another instance may have been quicker.
    if (await isThere()) return;
    const meaning = resource.dialect.meaningOf(error);
    if (meaning !== 'not allowed' && meaning !== 'no such table') throw error;
    const remedy = 'Check that its schema exists and grant CREATE on that, or put xa.ddl in a migration.';
    throw misconfigured(resource, `may not create the log table ${table}. ${remedy}`, error);
  }
}

/** Does all that recovery does with the table, and leaves nothing in it. */
async function tryOut(log: DecisionLog, fresh: Visit): Promise<void> {
  const defect = await log.resource.dialect.log.defectOf(fresh.ask, log.table);
  if (defect) throw misconfigured(log.resource, `has a log table that ${defect}`);
  const key = `setup:${randomMark()}`;
  await log.tryKey(fresh, key);
  await log.remove(fresh.ask, [key]);
}
