import { wasDecidedAt } from './decision-lookup';
import { ageOf, type BranchId } from './ids';
import { preparedOn } from './prepared-branches';
import type { RecoveryContext } from './recovery-pass';
import type { BranchInfo } from './recovery-report';
import type { Resource } from './resource';
import { explainRecovery } from './configuration-errors';

/** A branch that is prepared, and so holds its locks. */
export interface InDoubtBranch extends BranchInfo {
  /** How many ms ago its transaction began, by this machine's clock. It is 0 if a later release made the branch. */
  readonly age: number;
  /**
   * - `'commit'`: the log has the transaction's row.
   * - `'none'`: it has none, so the transaction rolls back unless its coordinator is about to decide.
   * - `'unknown'`: the log could not be read, is on another server than the one that decided, or is another log.
   */
  readonly decision: 'commit' | 'none' | 'unknown';
}

/** Lists the prepared branches on `wanted`, or else on every resource. It writes nothing and waits for no lock. */
export async function listInDoubt(
  context: RecoveryContext,
  wanted: readonly Resource[] | undefined,
): Promise<InDoubtBranch[]> {
  const lists = await Promise.allSettled(
    (wanted ?? context.resources).map((resource) =>
      inDoubtOn(resource, context).catch((error: unknown) => {
        // This adapter prepares nothing there, and the list is needed most while the log is down.
        if (resource === context.log.resource && !wanted) return [];
        throw explainRecovery(resource, error);
      }),
    ),
  );
  return lists
    .flatMap((list) => {
      if (list.status === 'rejected') throw list.reason;
      return list.value;
    })
    .sort((a, b) => b.age - a.age);
}

async function inDoubtOn(resource: Resource, context: RecoveryContext): Promise<InDoubtBranch[]> {
  const { ids, unreadable } = await preparedOn(resource, context);
  const decisionOn = await readDecisions(ids, context);
  let branches = ids.map((id) => ({
    resource: resource.key,
    transactionId: id.transaction,
    age: ageOf(id.transaction),
    decision: decisionOn(id),
  }));
  // A missing row may have been pruned since its branch was listed. Then the branch is gone too.
  if (branches.some(({ decision }) => decision === 'none')) {
    const left = new Set((await preparedOn(resource, context)).ids.map(({ transaction }) => transaction));
    branches = branches.filter(({ transactionId }) => left.has(transactionId));
  }
  for (const transactionId of unreadable)
    branches.push({ resource: resource.key, transactionId, age: 0, decision: 'unknown' });
  return branches;
}

type DecisionOn = (id: BranchId) => InDoubtBranch['decision'];

async function readDecisions(
  ids: readonly BranchId[],
  { log, primaries }: RecoveryContext,
): Promise<DecisionOn> {
  const unknown: DecisionOn = () => 'unknown';
  if (ids.length === 0) return unknown;
  return log
    .withConnection<DecisionOn>(primaries, async (table, tag) => {
      const rows = await table.find(ids.map(({ transaction }) => transaction));
      const committed = new Set(rows.map(({ transaction }) => transaction));
      return (id) => {
        if (id.log !== log.fingerprint) return 'unknown';
        if (committed.has(id.transaction)) return 'commit';
        return wasDecidedAt(tag, id.transaction) ? 'none' : 'unknown';
      };
    })
    .catch(() => unknown);
}
