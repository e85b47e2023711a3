import { TransactionError, type TransactionErrorDetails, UnexpectedRollbackError } from '../../core/errors';
import type { Resource } from './resource';

/** A server's setting, a table, a privilege or a resource does not allow two-phase commit. */
export class XaConfigurationError extends TransactionError {
  override readonly name = 'XaConfigurationError';
  readonly code = 'XA_CONFIGURATION';
}

/**
 * A resource's pool led to a replica, or to another server than expected. The next connection may reach the right one.
 */
export class WrongServerError extends XaConfigurationError {
  constructor({ key, adapter }: Resource, problem: string) {
    super(`The resource "${key}" (${adapter.name}) ${problem}`);
  }
}

/** A transaction's id names another server than the one that would keep its decision. This error is transient. */
export class LogMovedError extends UnexpectedRollbackError {
  constructor({ key }: Resource) {
    super(
      `The log's resource "${key}" has moved to another server, as in a failover, so the transaction was ` +
        'rolled back. Run it again.',
    );
  }
}

export interface BranchDetails extends TransactionErrorDetails {
  readonly transactionId: string;
  readonly resource: string;
}

abstract class BranchError extends TransactionError {
  /** The global transaction, as the log and the servers' lists of prepared branches name it. */
  readonly transactionId: string;
  /** The key of the branch's resource. */
  readonly resource: string;

  constructor(message: string, details: BranchDetails) {
    super(message, details);
    this.transactionId = details.transactionId;
    this.resource = details.resource;
  }
}

/** A branch could not be finished, and may hold its locks until recovery does that. The outcome stands. */
export class BranchInDoubtError extends BranchError {
  override readonly name = 'BranchInDoubtError';
  readonly code = 'BRANCH_IN_DOUBT';
}

/** Somebody, or its own server, ended a prepared branch against the decision, so the transaction is committed in part. */
export class HeuristicOutcomeError extends BranchError {
  override readonly name = 'HeuristicOutcomeError';
  readonly code = 'HEURISTIC_OUTCOME';
}

export function inDoubt(why: string, details: BranchDetails): BranchInDoubtError {
  return new BranchInDoubtError(
    `The branch of ${details.transactionId} on resource "${details.resource}" may still be prepared: ${why}`,
    details,
  );
}

export function heuristic(decision: 'commit' | 'rollback', details: BranchDetails): HeuristicOutcomeError {
  const [decided, done] = decision === 'commit' ? ['committed', 'rolled back'] : ['rolled back', 'committed'];
  return new HeuristicOutcomeError(
    `${details.transactionId} was ${decided}, but its branch on resource "${details.resource}" was ${done} by ` +
      'hand or by its server, so the resources disagree. Repair the data' +
      (decision === 'commit' ? ', then call xa.forget().' : '.'),
    details,
  );
}
