import type { LoggedBranch, LogRow } from './log-table';
import type { RecoveryPass } from './recovery-pass';
import type { MutableReport } from './recovery-report';
import type { Resource } from './resource';
import { explainRecovery, failoverAdvice } from './configuration-errors';
import { heuristic, WrongServerError, XaConfigurationError } from './xa-errors';

const PAGE = 1_000;

/**
 * Deletes the rows whose branches have all been committed. A row is committed after its last PREPARE, and the servers
 * that prepared its branches are asked after the row was read. So a branch that they do not list has ended.
 */
export async function prune(pass: RecoveryPass): Promise<void> {
  const { name, log, recoverAfter, primaries, report } = pass;
  const time = Date.now() - recoverAfter + 1;
  const unreachable = new Set<Resource>();
  try {
    for (let after: string | undefined; ;) {
      const rows = await log.withConnection(primaries, (table) =>
        table.read(name, { after, time, limit: PAGE }),
      );
      const finished = await finishedAmong(rows, pass, unreachable);
      if (finished.length > 0) await log.withConnection(primaries, (table) => table.remove(finished));
      report.pruned += finished.length;
      if (rows.length < PAGE) return;
      after = rows.at(-1)?.transaction;
    }
  } catch (error) {
    fail(report, log.resource, error);
  }
}

async function finishedAmong(
  rows: readonly LogRow[],
  pass: RecoveryPass,
  unreachable: Set<Resource>,
): Promise<LogRow[]> {
  const { resources, log, report } = pass;
  const kept = new Set<string>();
  for (const { transaction, branches } of rows) {
    const unknownBranch = branches?.find(({ resource }) => !resources.some(({ key }) => key === resource));
    if (branches && !unknownBranch) continue;
    kept.add(transaction);
    const why = unknownBranch
      ? `names the resource "${unknownBranch.resource}", which this adapter lacks. Recover with one that has it, or delete the row if that database is gone.`
      : 'was written in a later format. Recover with the release that wrote it.';
    const error = new XaConfigurationError(`The log's row for ${transaction} ${why}`);
    report.failures.push({ resource: log.resource.key, transactionId: transaction, error });
  }
  await Promise.all(
    resources.map(async (resource) => {
      let left = rows.flatMap(({ keptFor, branches = [] }) =>
        branches
          .filter((branch) => branch.resource === resource.key)
          .map((branch) => ({ ...branch, keptFor })),
      );
      try {
        if (left.length > 0 && !unreachable.has(resource)) left = await unfinishedOn(resource, left, pass);
      } catch (error) {
        unreachable.add(resource);
        fail(report, resource, explainRecovery(resource, error));
      }
      for (const { transaction } of left) kept.add(transaction);
    }),
  );
  return rows.filter(({ transaction }) => !kept.has(transaction));
}

type Candidate = LoggedBranch & Pick<LogRow, 'keptFor'>;

/** Returns those of `branches` that are not known to be committed. */
async function unfinishedOn(
  resource: Resource,
  branches: Candidate[],
  pass: RecoveryPass,
): Promise<Candidate[]> {
  const { key } = resource;
  const { log, primaries, report } = pass;
  const hasFailedOver = pass.failedOver.includes(key);
  const isElsewhere = (branch: Candidate, server: string): boolean => (branch.server ?? server) !== server;

  const { server, here, uptime, prepared, statuses } = await primaries.withConnection(
    resource,
    async ({ commands, server, discard }) => {
      const here = branches.filter((branch) => hasFailedOver || !isElsewhere(branch, server));
      if (here.length < branches.length) {
        discard();
        const problem = `is not the server that prepared some branches in the log, so their rows stay. ${failoverAdvice(resource)}`;
        fail(report, resource, new WrongServerError(resource, problem));
      }
      return {
        server,
        here,
        uptime: await commands.uptime(),
        prepared: new Set((await commands.listPrepared()).map(({ gtrid }) => gtrid)),
        statuses: await commands.statusesOf(here.map(({ mark }) => mark)),
      };
    },
  );

  const finished = new Set(
    here.filter(({ transaction, isRolledBack, keptFor }, index) => {
      const serverStatus = isRolledBack ? 'rollback' : statuses[index];
      if (serverStatus === 'rollback') noteHeuristic(report, transaction, key);
      // The uptime and `keptFor` are both rounded to seconds.
      const mayBeHidden = (uptime ?? -Infinity) + 1 >= (keptFor ?? Infinity);
      return (
        !prepared.has(transaction) && serverStatus !== 'rollback' && serverStatus !== 'open' && !mayBeHidden
      );
    }),
  );
  // The rows that stay get the new server's name, so that later passes need no `failedOver`.
  const moved = here.filter((branch) => !finished.has(branch) && isElsewhere(branch, server));
  if (moved.length > 0) await log.withConnection(primaries, (table) => table.reassign(moved, server));
  return branches.filter((branch) => !finished.has(branch));
}

/** Reports a heuristic outcome, unless this pass did so when it finished the branch. */
function noteHeuristic(report: MutableReport, transactionId: string, resource: string): void {
  if (report.heuristic.some((known) => known.transactionId === transactionId && known.resource === resource))
    return;
  report.heuristic.push(heuristic('commit', { transactionId, resource }));
}

/** A resource that is down is reported once in a pass. */
function fail({ failures }: MutableReport, { key }: Resource, error: unknown): void {
  if (failures.some(({ resource, transactionId }) => resource === key && transactionId === undefined)) return;
  failures.push({ resource: key, transactionId: undefined, error });
}
