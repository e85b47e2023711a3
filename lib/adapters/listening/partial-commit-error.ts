import { TransactionError } from '../../core/errors';

/** Part of the work took effect, and a broker did not take the rest. Never retried. */
export class PartialCommitError extends TransactionError {
  override readonly name = 'PartialCommitError';
  readonly code = 'PARTIAL_COMMIT';
}
