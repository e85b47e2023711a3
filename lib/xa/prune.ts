import { visit, type Visitor } from '../sql/visit';
import type { Resource } from './dialect';
import type { LogRow } from './log-table';
import type { Territory } from './recovery';
import type { Tally } from './recovery-report';
import { explainRecovery } from './remedies';
import { heuristic, XaConfigurationError } from './xa-errors';

const PAGE = 1_000;

/**
 * Deletes the rows whose branches have all been committed. A row is committed after its last PREPARE, and the
 * servers are asked after the row was read, so a branch that they do not list has ended.
 */
export async function prune(territory: Territory, visitor: Visitor, tally: Tally): Promise<void> {
  const { name, log, recoverAfter } = territory;
  const time = Date.now() - recoverAfter + 1;
  const unreachable = new Set<Resource>();
  try {
    for (let after: string | undefined; ;) {
      const rows = await log.visit(visitor, (table) => table.read(name, { after, time, limit: PAGE }));
      const finished = await finishedAmong(rows, territory, { visitor, tally, unreachable });
      if (finished.length > 0) await log.visit(visitor, (table) => table.remove(finished));
      tally.pruned += finished.length;
      if (rows.length < PAGE) return;
      after = rows.at(-1)?.transaction;
    }
  } catch (error) {
    fail(tally, log.resource, error);
  }
}

interface Pass {
  readonly visitor: Visitor;
  readonly tally: Tally;
  readonly unreachable: Set<Resource>;
}

async function finishedAmong(
  rows: readonly LogRow[],
  { resources, log }: Territory,
  pass: Pass,
): Promise<LogRow[]> {
  const kept = new Set<string>();
  for (const { transaction, branches } of rows) {
    const stranger = branches?.find(({ resource }) => !resources.some(({ key }) => key === resource));
    if (branches && !stranger) continue;
    kept.add(transaction);
    const why = stranger
      ? `names the resource "${stranger.resource}", which this adapter lacks. Recover with one that has it, or delete the row if that database is gone.`
      : 'is of a later format. Recover with the release that wrote it.';
    const error = new XaConfigurationError(`The log's row for ${transaction} ${why}`);
    pass.tally.failures.push({ resource: log.resource.key, transactionId: transaction, error });
  }
  for (const unfinished of await Promise.all(resources.map((resource) => unfinishedOn(resource, rows, pass))))
    for (const transaction of unfinished) kept.add(transaction);
  return rows.filter(({ transaction }) => !kept.has(transaction));
}

/** The transactions among `rows` whose branch on `resource` is not known to be committed. */
async function unfinishedOn(resource: Resource, rows: readonly LogRow[], pass: Pass): Promise<string[]> {
  const { key, dialect } = resource;
  const here = rows.flatMap(({ transaction, keptFor, branches = [] }) =>
    branches.filter((branch) => branch.resource === key).map(({ mark }) => ({ transaction, keptFor, mark })),
  );
  const marks = here.map(({ mark }) => mark);
  const all = here.map(({ transaction }) => transaction);
  if (here.length === 0 || pass.unreachable.has(resource)) return all;
  try {
    const { uptime, prepared, fates } = await visit(resource, pass.visitor, async ({ ask }) => ({
      uptime: await dialect.handover?.uptime(ask),
      prepared: new Set((await dialect.list(ask)).map((text) => text.split(':', 3).join(':'))),
      fates: await dialect.fates?.(ask, marks),
    }));
    return all.filter((transactionId, index) => {
      const fate = fates?.[index];
      if (fate === 'rollback')
        pass.tally.heuristic.push(heuristic('commit', { transactionId, resource: key }));
      // Both are rounded to seconds.
      const mayBeHidden = (uptime ?? -Infinity) + 1 >= (here[index]?.keptFor ?? Infinity);
      return prepared.has(transactionId) || fate === 'rollback' || fate === 'open' || mayBeHidden;
    });
  } catch (error) {
    pass.unreachable.add(resource);
    fail(pass.tally, resource, explainRecovery(resource, error));
    return all;
  }
}

/** A resource that is down is reported once in a pass. */
function fail({ failures }: Tally, { key }: Resource, error: unknown): void {
  if (failures.some(({ resource, transactionId }) => resource === key && transactionId === undefined)) return;
  failures.push({ resource: key, transactionId: undefined, error });
}
