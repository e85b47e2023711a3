/** The second phase for prepared branches, which coordinators and recovery share. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Decision } from '../../core/adapter/two-phase';
import type { DecisionLog } from './decision-log';
import { type BranchId, textOf, xidOf } from './ids';
import type { PrimaryConnections } from './primary-connections';
import { COORDINATOR_GRACE, type Resource } from './resource';
import type { ResourceCommands } from './resource-commands';
import { explainRecovery } from './configuration-errors';

const BUSY_TRIES = 20;
const BUSY_DELAY = 50;

export interface DecidedBranch {
  readonly id: BranchId;
  readonly decision: Decision;
}

export type FinishResult =
  /** The branch was still prepared, and has been ended as decided. */
  | { readonly status: 'finished' }
  /** The branch is not prepared. `serverStatus` is how it ended, if the server remembers. */
  | { readonly status: 'gone'; readonly serverStatus: Decision | undefined }
  /** The server answered that it ended the branch the other way, and will not remember that. */
  | { readonly status: 'heuristic' }
  | { readonly status: 'in doubt'; readonly why: string; readonly cause?: unknown };

const FINISHED: FinishResult = { status: 'finished' };

export const GONE: FinishResult = { status: 'gone', serverStatus: undefined };

/** Rejects if the connection fails, or the server refuses for a reason that the protocol does not know. */
export async function finish(
  commands: ResourceCommands,
  { id, decision }: DecidedBranch,
  isOwner: boolean,
): Promise<FinishResult> {
  const { resource } = commands;
  const isListed = async (): Promise<boolean> =>
    (await commands.listPrepared()).map(textOf).includes(textOf(xidOf(id)));
  for (let tries = 1; ; tries++) {
    const reply = await commands.finish(id, decision, isOwner);
    if (reply !== 'not-found') return reply === decision ? FINISHED : { status: 'heuristic' };
    // The same answer comes for a branch that another connection is preparing, holding or finishing.
    const [serverStatus] = await commands.statusesOf([id.mark]);
    if (serverStatus !== 'open' && (serverStatus || !(await isListed())))
      return { status: 'gone', serverStatus };
    // Each further try could come just as that connection closes, which `detach` is there to avoid.
    if (resource.twoPhase.takeover || tries === BUSY_TRIES) return held(resource);
    await sleep(BUSY_DELAY);
  }
}

/**
 * What `finishElsewhere` needs. `isCoordinator` says that the caller prepared the branches, and abandoned their
 * connections.
 */
export interface FinishContext {
  readonly primaries: PrimaryConnections;
  /** Absent if an operator finishes a branch without the log. */
  readonly log: DecisionLog | undefined;
  readonly isCoordinator: boolean;
}

/** Finishes branches on another connection than the one that prepared them. Never rejects. */
export async function finishElsewhere(
  resource: Resource,
  branches: readonly DecidedBranch[],
  context: FinishContext,
): Promise<FinishResult[]> {
  const results = new Map<DecidedBranch, FinishResult>();
  const failed = (error: unknown): FinishResult => ({
    status: 'in doubt',
    why: 'a server could not be reached, or refused (see the cause). Recovery will try again.',
    cause: explainRecovery(resource, error),
  });
  let rest = GONE;
  try {
    const free = await takeOver(resource, branches, context, results);
    if (free.length > 0) {
      await context.primaries.withConnection(resource, async ({ commands, discard }) => {
        for (const decided of free) {
          const result = await finish(commands, decided, false).catch(failed);
          // A command that failed can leave the session with the branch's locks, or in another role.
          if (result.status === 'in doubt' || result.status === 'heuristic') discard();
          results.set(decided, result);
        }
      });
    }
  } catch (error) {
    rest = failed(error);
  }
  for (const [decided, { status }] of results)
    if (status === 'heuristic') await noteHeuristic(decided, context);
  return branches.map((decided) => results.get(decided) ?? rest);
}

/** Writes a heuristic outcome into its transaction's row, which only a decision to commit has. Never rejects. */
export async function noteHeuristic(
  { id, decision }: DecidedBranch,
  { primaries, log }: FinishContext,
): Promise<void> {
  if (decision !== 'commit') return;
  await log
    ?.withConnection(primaries, (table) => table.noteRollback(id))
    .catch((error: unknown) =>
      primaries.borrowOptions.supervisor.report(error, 'recording a heuristic outcome', undefined),
    );
}

/** Returns the branches that can be finished now, and puts those that another connection holds into `results`. */
async function takeOver(
  resource: Resource,
  branches: readonly DecidedBranch[],
  { primaries, log, isCoordinator }: FinishContext,
  results: Map<DecidedBranch, FinishResult>,
): Promise<readonly DecidedBranch[]> {
  if (!resource.twoPhase.takeover) return branches;
  const ids = branches.map(({ id }) => id);
  const states = await primaries.withConnection(resource, ({ commands }) =>
    commands.detach(ids, isCoordinator ? 0 : COORDINATOR_GRACE),
  );
  for (const [index, decided] of branches.entries())
    if ((states[index] ?? 'held') === 'held') results.set(decided, held(resource));

  const free = branches.filter((_, index) => states[index] === 'free');
  const commits = free.flatMap(({ id, decision }) => (decision === 'commit' ? id.transaction : []));
  if (commits.length > 0) await log?.withConnection(primaries, (table) => table.keep(commits));
  return free;
}

function held({ twoPhase: { takeover } }: Resource): FinishResult {
  const advice = takeover
    ? ` If that connection is stuck and recovery cannot close it: ${takeover.advice}`
    : '';
  return { status: 'in doubt', why: `another connection holds it. Recovery will try again.${advice}` };
}
