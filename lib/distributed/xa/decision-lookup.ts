import type { Decision } from '../../core/adapter/two-phase';
import type { DecisionLog } from './decision-log';
import { logTagIn } from './ids';
import type { LogTable } from './log-table';
import { failoverAdvice } from './configuration-errors';

/** The decision on a transaction, or why there is none to act on. */
export type Verdict =
  | { readonly decision: Decision }
  | { readonly decision?: undefined; readonly why: string; readonly cause?: unknown };

export const ANOTHER_LOG: Verdict & { why: string } = {
  why: 'another log decides it. Recover with the log and table options that made it.',
};

export const STILL_DECIDING: Verdict = {
  why:
    "its coordinator has not ended its transaction on the log's resource. If that connection is stuck, close it, " +
    'or recover with the same account so that recovery can.',
};

export function logUnread(cause: unknown): Verdict {
  return { why: 'the log could not be read (see the cause). Recovery will try again.', cause };
}

/** Whether the log's server, which has `tag`, is the one to which the transaction's row was written. */
export function wasDecidedAt(tag: string, transaction: string): boolean {
  return (logTagIn(transaction) ?? tag) === tag;
}

/** Settles a transaction, of which the caller has seen a prepared branch. `LogTable.decisionOn` has the conditions. */
export async function lookUp(
  { resource }: DecisionLog,
  table: LogTable,
  transaction: string,
  isItsServer: boolean,
): Promise<Verdict> {
  if (isItsServer) {
    const decision = await table.decisionOn(transaction);
    return decision ? { decision } : STILL_DECIDING;
  }
  table.connection.discard();
  // A row proves a commit wherever it is found.
  if (await table.isCommitted(transaction)) return { decision: 'commit' };
  return {
    why: `the log's resource "${resource.key}" has no row for it, but is not the server that decided it. ${failoverAdvice(resource)}`,
  };
}
