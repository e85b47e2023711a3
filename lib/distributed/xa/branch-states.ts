import type { LoggedBranch, LogRow } from './log-table';
import type { PrimaryConnection } from './primary-connections';

/** A branch of a transaction that has a row, with that row's `keptFor`. */
export type CommittedBranch = LoggedBranch & Pick<LogRow, 'keptFor'>;

/** What has become of a branch. */
export interface BranchState {
  readonly branch: CommittedBranch;
  /** `'maybe hidden'`: it is not listed, but may be again after a restart. `BranchTakeover` says why. */
  readonly state: 'open' | 'maybe hidden' | 'ended';
  /** It went against the decision. */
  readonly isRolledBack: boolean;
}

export function isElsewhere(branch: LoggedBranch, server: string): boolean {
  return (branch.server ?? server) !== server;
}

/**
 * Asks a server about branches whose rows the caller has read. A row is committed after its last PREPARE, so a branch
 * that is not listed afterwards has ended. Those that another server prepared are left out, unless this one has
 * taken over from it.
 */
export async function statesOn(
  { commands, server }: PrimaryConnection,
  branches: readonly CommittedBranch[],
  hasFailedOver = false,
): Promise<BranchState[]> {
  const here = branches.filter((branch) => hasFailedOver || !isElsewhere(branch, server));
  const uptime = await commands.uptime();
  const prepared = new Set((await commands.listPrepared()).map(({ gtrid }) => gtrid));
  const statuses = await commands.statusesOf(here.map(({ mark }) => mark));
  return here.map((branch, index) => {
    const isRolledBack = branch.isRolledBack || statuses[index] === 'rollback';
    if (prepared.has(branch.transaction) || statuses[index] === 'open')
      return { branch, state: 'open', isRolledBack };
    // The uptime and `keptFor` are both rounded to seconds.
    const mayBeHidden = (uptime ?? -Infinity) + 1 >= (branch.keptFor ?? Infinity);
    return { branch, state: mayBeHidden ? 'maybe hidden' : 'ended', isRolledBack };
  });
}
