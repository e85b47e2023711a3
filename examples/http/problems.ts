import {
  CannotCreateTransactionError,
  CommitOutcomeUnknownError,
  ImplicitCommitError,
  TransactionTimeoutError,
} from 'rxjs-transactional';

/** An error that is fit for a client to read. */
export class Problem extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
  ) {
    super(message);
  }

  toJSON(): object {
    return { code: this.code, message: this.message };
  }
}

/** Neither the client nor the log gets a driver's message, which can hold SQL and parameters. */
export function toProblem(error: unknown): Problem {
  if (error instanceof Problem) return error;
  const { name, code, constraint } = Object(error) as { name?: string; code?: string; constraint?: string };
  if (constraint === 'no_overdraft') return new Problem(422, 'INSUFFICIENT_FUNDS', 'The balance is too low.');
  if (constraint === 'one_per_id') return new Problem(409, 'DUPLICATE', 'A transfer with this id exists.');

  console.error(`A request failed: ${name} ${code ?? ''}`);
  if (error instanceof CommitOutcomeUnknownError || error instanceof ImplicitCommitError) {
    return new Problem(
      504,
      'OUTCOME_UNKNOWN',
      'The request may have taken effect. Send it again with the same id: it cannot be applied twice.',
    );
  }
  if (error instanceof TransactionTimeoutError || error instanceof CannotCreateTransactionError) {
    return new Problem(503, 'BUSY', 'Nothing was changed. Try again later.');
  }
  return new Problem(500, 'INTERNAL', 'The request failed.');
}
