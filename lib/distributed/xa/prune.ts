import type { Resource } from './dialect';
import type { LoggedBranch, LogRow } from './log-table';
import type { Pass } from './recovery';
import type { Tally } from './recovery-report';
import { explainRecovery, ifFailedOver } from './configuration-errors';
import { heuristic, WrongServerError, XaConfigurationError } from './xa-errors';

const PAGE = 1_000;

/**
 * Deletes the rows whose branches have all been committed. A row is committed after its last PREPARE, and the
 * servers that prepared are asked after the row was read, so a branch that they do not list has ended.
 */
export async function prune(pass: Pass): Promise<void> {
  const { name, log, recoverAfter, primaries, tally } = pass;
  const time = Date.now() - recoverAfter + 1;
  const unreachable = new Set<Resource>();
  try {
    for (let after: string | undefined; ;) {
      const rows = await log.visit(primaries, (table) => table.read(name, { after, time, limit: PAGE }));
      const finished = await finishedAmong(rows, pass, unreachable);
      if (finished.length > 0) await log.visit(primaries, (table) => table.remove(finished));
      tally.pruned += finished.length;
      if (rows.length < PAGE) return;
      after = rows.at(-1)?.transaction;
    }
  } catch (error) {
    fail(tally, log.resource, error);
  }
}

async function finishedAmong(
  rows: readonly LogRow[],
  pass: Pass,
  unreachable: Set<Resource>,
): Promise<LogRow[]> {
  const { resources, log, tally } = pass;
  const kept = new Set<string>();
  for (const { transaction, branches } of rows) {
    const stranger = branches?.find(({ resource }) => !resources.some(({ key }) => key === resource));
    if (branches && !stranger) continue;
    kept.add(transaction);
    const why = stranger
      ? `names the resource "${stranger.resource}", which this adapter lacks. Recover with one that has it, or delete the row if that database is gone.`
      : 'is of a later format. Recover with the release that wrote it.';
    const error = new XaConfigurationError(`The log's row for ${transaction} ${why}`);
    tally.failures.push({ resource: log.resource.key, transactionId: transaction, error });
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
        fail(tally, resource, explainRecovery(resource, error));
      }
      for (const { transaction } of left) kept.add(transaction);
    }),
  );
  return rows.filter(({ transaction }) => !kept.has(transaction));
}

type Candidate = LoggedBranch & Pick<LogRow, 'keptFor'>;

/** Those of `branches` that are not known to be committed. */
async function unfinishedOn(resource: Resource, branches: Candidate[], pass: Pass): Promise<Candidate[]> {
  const { key, dialect } = resource;
  const { log, primaries, tally } = pass;
  const hasFailedOver = pass.failedOver.includes(key);
  const isElsewhere = (branch: Candidate, server: string): boolean => (branch.server ?? server) !== server;

  const { server, here, uptime, prepared, fates } = await primaries.visit(resource, async (fresh, server) => {
    const here = branches.filter((branch) => hasFailedOver || !isElsewhere(branch, server));
    if (here.length < branches.length) {
      fresh.discard();
      const problem = `is not the server that prepared some branches in the log, so their rows stay. ${ifFailedOver(resource)}`;
      fail(tally, resource, new WrongServerError(resource, problem));
    }
    return {
      server,
      here,
      uptime: await dialect.handover?.uptime(fresh.ask),
      prepared: new Set((await dialect.list(fresh.ask)).map((text) => text.split(':', 3).join(':'))),
      fates: await dialect.fates?.(
        fresh.ask,
        here.map(({ mark }) => mark),
      ),
    };
  });

  const finished = new Set(
    here.filter(({ transaction, isRolledBack, keptFor }, index) => {
      const fate = isRolledBack ? 'rollback' : fates?.[index];
      if (fate === 'rollback') noteHeuristic(tally, transaction, key);
      // Both are rounded to seconds.
      const mayBeHidden = (uptime ?? -Infinity) + 1 >= (keptFor ?? Infinity);
      return !prepared.has(transaction) && fate !== 'rollback' && fate !== 'open' && !mayBeHidden;
    }),
  );
  // The rows that stay need no second word of the failover.
  const moved = here.filter((branch) => !finished.has(branch) && isElsewhere(branch, server));
  if (moved.length > 0) await log.visit(primaries, (table) => table.reassign(moved, server));
  return branches.filter((branch) => !finished.has(branch));
}

/** The pass may have seen it happen. */
function noteHeuristic(tally: Tally, transactionId: string, resource: string): void {
  if (tally.heuristic.some((known) => known.transactionId === transactionId && known.resource === resource))
    return;
  tally.heuristic.push(heuristic('commit', { transactionId, resource }));
}

/** A resource that is down is reported once in a pass. */
function fail({ failures }: Tally, { key }: Resource, error: unknown): void {
  if (failures.some(({ resource, transactionId }) => resource === key && transactionId === undefined)) return;
  failures.push({ resource: key, transactionId: undefined, error });
}
