import type { Decision } from '../../core/adapter/two-phase';
import type { BorrowOptions } from '../../adapters/sql/autocommit-connection';
import { finishElsewhere, type DecidedBranch } from './second-phase';
import { ANOTHER_LOG, logUnread, lookUp, type Verdict, wasDecidedAt } from './decision-lookup';
import { ageOf, type BranchId } from './ids';
import { preparedOn } from './prepared-branches';
import { PrimaryConnections } from './primary-connections';
import { prune } from './prune';
import type { RecoveryPass, RecoverySettings } from './recovery-pass';
import type { RecoveryReport } from './recovery-report';
import type { Resource } from './resource';
import { explainRecovery } from './configuration-errors';
import { heuristic, inDoubt } from './xa-errors';

/** Makes one pass: finishes the branches that are due, as the log says, then prunes the log. Never rejects. */
export async function recover(
  settings: RecoverySettings,
  borrowOptions: BorrowOptions,
  failedOver: readonly string[],
): Promise<RecoveryReport> {
  const pass: RecoveryPass = {
    ...settings,
    // A pass with `failedOver` is run only once, so it must not miss the transactions that the failover cut short.
    recoverAfter: failedOver.length > 0 ? 0 : settings.recoverAfter,
    primaries: new PrimaryConnections(borrowOptions),
    failedOver,
    report: { committed: [], rolledBack: [], heuristic: [], failures: [], pruned: 0 },
  };
  const found = await Promise.all(
    pass.resources.map(async (resource) => ({ resource, ids: await findDue(resource, pass) })),
  );
  const decisions = await decide(
    found.flatMap(({ ids }) => ids),
    pass,
  );
  await Promise.all(
    found.map(({ resource, ids }) => {
      const branches = ids.flatMap((id) => {
        const decision = decisions.get(id.transaction);
        return decision ? { id, decision } : [];
      });
      return applyDecisions(resource, branches, pass);
    }),
  );
  await prune(pass);
  return pass.report;
}

async function findDue(resource: Resource, pass: RecoveryPass): Promise<BranchId[]> {
  const { log, recoverAfter } = pass;
  const { failures } = pass.report;
  const { key } = resource;
  const leave = (transactionId: string, why: string): [] => {
    failures.push({ resource: key, transactionId, error: inDoubt(why, { transactionId, resource: key }) });
    return [];
  };
  try {
    const { ids, unreadable } = await preparedOn(resource, pass);
    for (const transaction of unreadable)
      leave(
        JSON.stringify(transaction),
        'its id is of a later format. Recover with the release that made it.',
      );
    return ids.flatMap((id) => {
      if (ageOf(id.transaction) < recoverAfter) return [];
      return id.log === log.fingerprint ? id : leave(id.transaction, ANOTHER_LOG.why);
    });
  } catch (error) {
    failures.push({ resource: key, transactionId: undefined, error: explainRecovery(resource, error) });
    return [];
  }
}

async function decide(ids: readonly BranchId[], pass: RecoveryPass): Promise<Map<string, Decision>> {
  const { log, primaries, failedOver, report } = pass;
  const verdicts = new Map<string, Verdict>();
  let cause: unknown;
  if (ids.length > 0) {
    await log
      .withConnection(primaries, async (table, tag) => {
        for (const transaction of new Set(ids.map((id) => id.transaction))) {
          const isItsServer = wasDecidedAt(tag, transaction) || failedOver.includes(log.resource.key);
          verdicts.set(transaction, await lookUp(log, table, transaction, isItsServer));
        }
      })
      .catch((error: unknown) => (cause = error));
  }

  const decisions = new Map<string, Decision>();
  for (const { transaction: transactionId, resource } of ids) {
    const verdict = verdicts.get(transactionId) ?? logUnread(cause);
    if (verdict.decision) decisions.set(transactionId, verdict.decision);
    else {
      const error = inDoubt(verdict.why, { transactionId, resource, cause: verdict.cause });
      report.failures.push({ resource, transactionId, error });
    }
  }
  return decisions;
}

async function applyDecisions(
  resource: Resource,
  branches: readonly DecidedBranch[],
  { primaries, log, report }: RecoveryPass,
): Promise<void> {
  if (branches.length === 0) return;
  const context = { primaries, log, isCoordinator: false };
  for (const [index, result] of (await finishElsewhere(resource, branches, context)).entries()) {
    const { id, decision } = branches[index] as DecidedBranch;
    const branch = { transactionId: id.transaction, resource: id.resource };
    if (result.status === 'finished') report[decision === 'commit' ? 'committed' : 'rolledBack'].push(branch);
    if (result.status === 'heuristic') report.heuristic.push(heuristic(decision, branch));
    if (result.status === 'in doubt')
      report.failures.push({ ...branch, error: inDoubt(result.why, { ...branch, cause: result.cause }) });
  }
}
