import { type CommittedBranch, isElsewhere, statesOn } from './branch-states';
import type { LogRow } from './log-table';
import type { RecoveryPass } from './recovery-pass';
import type { MutableReport } from './recovery-report';
import type { Resource } from './resource';
import { explainRecovery, failoverAdvice } from './configuration-errors';
import { heuristic, WrongServerError, XaConfigurationError } from './xa-errors';

const PAGE = 1_000;

/** Deletes the rows whose branches have all been committed. Each server is asked after the rows were read. */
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
      ? `names the resource "${unknownBranch.resource}", which this adapter lacks. Recover with one that has it, or call xa.forget() if that resource is gone.`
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

/** Returns those of `branches` that are not known to be committed. */
async function unfinishedOn(
  resource: Resource,
  branches: CommittedBranch[],
  pass: RecoveryPass,
): Promise<CommittedBranch[]> {
  const { log, primaries, report } = pass;
  const { server, states } = await primaries.withConnection(resource, async (primary) => {
    const states = await statesOn(primary, branches, pass.failedOver.includes(resource.key));
    if (states.length < branches.length) {
      primary.discard();
      const problem = `is not the server that prepared some branches in the log, so their rows stay. ${failoverAdvice(resource)}`;
      fail(report, resource, new WrongServerError(resource, problem));
    }
    return { server: primary.server, states };
  });

  const finished = new Set<CommittedBranch>();
  for (const { branch, state, isRolledBack } of states) {
    if (isRolledBack) noteHeuristic(report, branch.transaction, resource.key);
    else if (state === 'ended') finished.add(branch);
  }
  // The rows that stay get the new server's name, so that later passes need no `failedOver`.
  const moved = states
    .map(({ branch }) => branch)
    .filter((branch) => !finished.has(branch) && isElsewhere(branch, server));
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
