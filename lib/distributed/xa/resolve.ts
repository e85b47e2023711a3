import type { Decision } from '../../core/adapter/two-phase';
import { IllegalTransactionStateError } from '../../core/errors';
import {
  ANOTHER_LOG,
  logUnread,
  lookUp,
  STILL_DECIDING,
  type Verdict,
  wasDecidedAt,
} from './decision-lookup';
import type { BranchId } from './ids';
import type { ResolveOptions } from './operator-options';
import { preparedOn } from './prepared-branches';
import type { RecoveryContext } from './recovery-pass';
import type { Resource } from './resource';
import { finishElsewhere, noteHeuristic } from './second-phase';
import { explainRecovery } from './configuration-errors';
import { type BranchDetails, heuristic, inDoubt } from './xa-errors';

/** What an operator asks of `resolve()`. */
export interface Resolution extends ResolveOptions {
  readonly resource: Resource;
  readonly transactionId: string;
  readonly outcome: Decision;
}

/**
 * Ends one branch, and resolves with whether this call did. It takes the steps of recovery, and so settles the race with
 * a coordinator or a pass as they do.
 */
export async function resolveBranch(context: RecoveryContext, resolution: Resolution): Promise<boolean> {
  const { resource, transactionId, outcome } = resolution;
  const details = { transactionId, resource: resource.key };
  const find = async (): Promise<BranchId | undefined> => {
    const { ids, unreadable } = await preparedOn(resource, context).catch((error: unknown) => {
      throw explainRecovery(resource, error);
    });
    if (unreadable.includes(transactionId)) {
      throw new IllegalTransactionStateError(
        `${leftPrepared(details)}, because its id is of a later format. Resolve it with the release that made it.`,
      );
    }
    return ids.find(({ transaction }) => transaction === transactionId);
  };

  const id = await find();
  if (!id) return false;
  const verdict = await verdictOn(id, context);
  // The verdict holds only for a branch that is still prepared, because a finished transaction's row gets pruned.
  if (!(await find())) return false;
  checkAgainst(verdict, resolution, details);

  const finishing = {
    primaries: context.primaries,
    log: verdict.decision && context.log,
    isCoordinator: false,
  };
  const [result] = await finishElsewhere(resource, [{ id, decision: outcome }], finishing);
  const decision = verdict.decision ?? outcome;
  if (result?.status === 'in doubt') throw inDoubt(result.why, { ...details, cause: result.cause });
  if (result?.status === 'heuristic' && outcome === decision) throw heuristic(decision, details);
  if (result?.status !== 'finished') return false;
  if (outcome !== decision) await noteHeuristic({ id, decision }, finishing);
  return true;
}

async function verdictOn(id: BranchId, { log, primaries }: RecoveryContext): Promise<Verdict> {
  if (id.log !== log.fingerprint) return ANOTHER_LOG;
  return log
    .withConnection(primaries, (table, tag) =>
      lookUp(log, table, id.transaction, wasDecidedAt(tag, id.transaction)),
    )
    .catch(logUnread);
}

function checkAgainst(verdict: Verdict, resolution: Resolution, details: BranchDetails): void {
  const { outcome, againstDecision, withoutDecision } = resolution;
  const refusal = leftPrepared(details);
  if (verdict.decision === undefined) {
    // A coordinator that is known to be deciding could still go the other way, whatever the operator believes.
    if (verdict === STILL_DECIDING) throw inDoubt(verdict.why, details);
    if (withoutDecision) return;
    throw new IllegalTransactionStateError(
      `${refusal}, because its decision is not known: ${verdict.why} If you know the decision, pass ` +
        '{ withoutDecision: true }.',
      { cause: verdict.cause },
    );
  }
  if (verdict.decision === outcome || againstDecision) return;
  throw new IllegalTransactionStateError(
    `${refusal}, because the decision is '${verdict.decision}', not '${outcome}'. To make this resource disagree ` +
      'with the others, pass { againstDecision: true }.',
  );
}

function leftPrepared({ transactionId, resource }: BranchDetails): string {
  return `The branch of ${transactionId} on resource "${resource}" was left prepared`;
}
