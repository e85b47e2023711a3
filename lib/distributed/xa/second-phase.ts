/** The second phase for prepared branches, which coordinators and recovery share. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Ask } from '../../adapters/sql/ask';
import type { DecisionLog } from './decision-log';
import type { Decision, Resource } from './dialect';
import { type BranchId, textOf } from './ids';
import type { PrimaryConnections } from './primary-connections';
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
  /** The server answered the commit with a rollback, and will not remember that. */
  | { readonly status: 'rolled back' }
  | { readonly status: 'in doubt'; readonly why: string; readonly cause?: unknown };

const FINISHED: FinishResult = { status: 'finished' };

/** Rejects if the connection fails, or the server refuses for a reason that the protocol does not know. */
export async function finish(
  resource: Resource,
  ask: Ask,
  { id, decision }: DecidedBranch,
  isOwner: boolean,
): Promise<FinishResult> {
  const { dialect } = resource;
  for (let tries = 1; ; tries++) {
    try {
      return (await dialect.finish(ask, id, decision, isOwner)) === decision
        ? FINISHED
        : { status: 'rolled back' };
    } catch (error) {
      const kind = dialect.errorKindOf(error);
      if (kind !== 'no such branch' && kind !== 'branch is busy') throw error;
    }
    // The same answer comes for a branch that another connection is preparing, holding or finishing.
    const [serverStatus] = (await dialect.statusesOf?.(ask, [id.mark])) ?? [];
    if (serverStatus !== 'open' && (serverStatus || !(await dialect.list(ask)).includes(textOf(id))))
      return { status: 'gone', serverStatus };
    // Each further try could come just as that connection closes, which `detach` is there to avoid.
    if (dialect.takeover || tries === BUSY_TRIES) return held(resource);
    await sleep(BUSY_DELAY);
  }
}

/**
 * What `finishElsewhere` needs. `isCoordinator` says that the caller prepared the branches, and abandoned their
 * connections.
 */
export interface FinishContext {
  readonly primaries: PrimaryConnections;
  readonly log: DecisionLog;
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
    why: 'a database could not be reached, or refused (see the cause). Recovery will try again.',
    cause: explainRecovery(resource, error),
  });
  let rest: FinishResult = { status: 'gone', serverStatus: undefined };
  try {
    const free = await takeOver(resource, branches, context, results);
    if (free.length > 0) {
      await context.primaries.withConnection(resource, async (connection) => {
        for (const decided of free) {
          const result = await finish(resource, connection.ask, decided, false).catch(failed);
          // A command that failed can leave the session with the branch's locks, or in another role.
          if (result.status === 'in doubt' || result.status === 'rolled back') connection.discard();
          results.set(decided, result);
        }
      });
    }
  } catch (error) {
    rest = failed(error);
  }
  for (const [{ id }, { status }] of results) if (status === 'rolled back') await noteRollback(id, context);
  return branches.map((decided) => results.get(decided) ?? rest);
}

/** Writes a heuristic outcome into its transaction's row. Never rejects. */
export async function noteRollback(id: BranchId, { primaries, log }: FinishContext): Promise<void> {
  await log
    .withConnection(primaries, (table) => table.noteRollback(id))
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
  const { takeover } = resource.dialect;
  if (!takeover) return branches;
  const ids = branches.map(({ id }) => id);
  const found = await primaries.withConnection(resource, ({ ask }) =>
    takeover.detach(ask, ids, isCoordinator),
  );
  for (const decided of branches) if (found.held.includes(decided.id)) results.set(decided, held(resource));

  const free = branches.filter(({ id }) => found.free.includes(id));
  const commits = free.flatMap(({ id, decision }) => (decision === 'commit' ? id.transaction : []));
  if (commits.length > 0) await log.withConnection(primaries, (table) => table.keep(commits));
  return free;
}

function held({ dialect }: Resource): FinishResult {
  const advice = dialect.takeover
    ? ` If that connection is stuck and recovery cannot close it: ${dialect.privilegeAdvice}`
    : '';
  return { status: 'in doubt', why: `another connection holds it. Recovery will try again.${advice}` };
}
