import type { HeuristicOutcomeError } from './xa-errors';

/** One resource's part in a global transaction. */
export interface BranchInfo {
  /** The global transaction, as the log and the servers' lists of prepared branches name it. */
  readonly transactionId: string;
  /** The key of the resource. */
  readonly resource: string;
}

/** Something that a pass could not do. The next pass tries again. */
export interface RecoveryFailure {
  readonly resource: string;
  /** Absent if the whole resource is concerned. */
  readonly transactionId: string | undefined;
  readonly error: unknown;
}

/** What one pass of recovery did. */
export interface RecoveryReport {
  /** The branches that this pass committed. */
  readonly committed: readonly BranchInfo[];
  /** The branches that this pass rolled back. */
  readonly rolledBack: readonly BranchInfo[];
  /** The branches that somebody ended against the decision. Each comes again until its row is deleted. */
  readonly heuristic: readonly HeuristicOutcomeError[];
  readonly failures: readonly RecoveryFailure[];
  /** How many rows of finished transactions it deleted from the log. */
  readonly pruned: number;
}

/** A report that its pass is still filling in. */
export interface MutableReport extends RecoveryReport {
  readonly committed: BranchInfo[];
  readonly rolledBack: BranchInfo[];
  readonly heuristic: HeuristicOutcomeError[];
  readonly failures: RecoveryFailure[];
  pruned: number;
}
