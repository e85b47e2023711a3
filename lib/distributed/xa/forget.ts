import { IllegalTransactionStateError } from '../../core/errors';
import { statesOn } from './branch-states';
import type { LogRow } from './log-table';
import { preparedOn } from './prepared-branches';
import type { RecoveryContext } from './recovery-pass';

/**
 * Deletes a transaction's row, and resolves with whether there was one. Recovery would roll back a branch that has no
 * row, so this asks what pruning asks, in the same order. Unlike pruning, it accepts a branch that was rolled back.
 */
export async function forget(
  context: RecoveryContext,
  transaction: string,
  assumeFinished: boolean,
): Promise<boolean> {
  const { log, primaries } = context;
  const read = async (): Promise<LogRow | undefined> =>
    (await log.withConnection(primaries, (table) => table.find([transaction])))[0];

  const row = await read();
  if (!row) return false;
  await refuseIfPrepared(transaction, context);
  if (!assumeFinished) await refuseUnlessEnded(row, context);
  await log.withConnection(primaries, (table) => table.remove([row]));
  // The row stays if recovery has taken one of its branches over meanwhile, which changes what may be concluded.
  const left = await read();
  if (left?.keptFor !== undefined && row.keptFor === undefined)
    await forget(context, transaction, assumeFinished);
  else if (left)
    throw refusal(transaction, 'the DELETE did not remove it. Look for a policy or a trigger on the table.');
  return true;
}

/** Looks on every resource, since the row may name a key that has changed. No option overrides this. */
async function refuseIfPrepared(transaction: string, context: RecoveryContext): Promise<void> {
  for (const resource of context.resources) {
    const prepared = await preparedOn(resource, context).catch(() => undefined);
    const isListed =
      prepared?.ids.some((id) => id.transaction === transaction) ||
      prepared?.unreadable.includes(transaction);
    if (isListed)
      throw refusal(
        transaction,
        `its branch on resource "${resource.key}" is still prepared. Resolve that first.`,
      );
  }
}

async function refuseUnlessEnded(
  { transaction, branches, keptFor }: LogRow,
  { resources, primaries }: RecoveryContext,
): Promise<void> {
  const unsure = (why: string, cause?: unknown): Error =>
    refusal(
      transaction,
      `${why}, so a branch may still be prepared. If you know that none is, pass { assumeFinished: true }.`,
      cause,
    );
  if (!branches) throw unsure('it was written in a later format');
  for (const branch of branches) {
    const subject = `the resource "${branch.resource}"`;
    const resource = resources.find(({ key }) => key === branch.resource);
    if (!resource) throw unsure(`this adapter lacks ${subject}`);
    const [found] = await primaries
      .withConnection(resource, (primary) => statesOn(primary, [{ ...branch, keptFor }]))
      .catch((error: unknown) => {
        throw unsure(`${subject} could not be asked (see the cause)`, error);
      });
    if (found?.state === 'maybe hidden' && !found.isRolledBack)
      throw unsure(`${subject} has not restarted since its branch was taken over`);
    if (found?.state === 'open') throw unsure(`${subject} has not finished with its branch`);
    if (!found) throw unsure(`${subject} is not the server that prepared its branch`);
  }
}

function refusal(transaction: string, why: string, cause?: unknown): Error {
  return new IllegalTransactionStateError(`The log keeps its row for ${transaction}, because ${why}`, {
    cause,
  });
}
