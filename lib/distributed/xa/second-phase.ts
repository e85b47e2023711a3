/** The second phase for prepared branches, which coordinators and recovery share. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Ask } from '../../adapters/sql/autocommit-connection';
import type { DecisionLog } from './decision-log';
import type { Decision, Resource } from './dialect';
import { type BranchId, textOf } from './ids';
import type { Primaries } from './primary-connections';
import { explainRecovery } from './configuration-errors';

const BUSY_TRIES = 20;
const BUSY_DELAY = 50;

export interface Order {
  readonly id: BranchId;
  readonly decision: Decision;
}

export type Finish =
  /** It was still prepared, and has been ended as decided. */
  | { readonly status: 'finished' }
  /** It is not prepared. `fate` is how it ended, if the server remembers. */
  | { readonly status: 'gone'; readonly fate: Decision | undefined }
  /** Its server answered the commit with a rollback, and will not remember that. */
  | { readonly status: 'rolled back' }
  | { readonly status: 'in doubt'; readonly why: string; readonly cause?: unknown };

const FINISHED: Finish = { status: 'finished' };

/** Rejects if the connection fails, or the server refuses for a reason that the protocol does not know. */
export async function finish(
  resource: Resource,
  ask: Ask,
  { id, decision }: Order,
  isOwner: boolean,
): Promise<Finish> {
  const { dialect } = resource;
  for (let tries = 1; ; tries++) {
    try {
      return (await dialect.finish(ask, id, decision, isOwner)) === decision
        ? FINISHED
        : { status: 'rolled back' };
    } catch (error) {
      const meaning = dialect.meaningOf(error);
      if (meaning !== 'no such branch' && meaning !== 'branch is busy') throw error;
    }
    // The same answer comes for a branch that another connection is preparing, holding or finishing.
    const [fate] = (await dialect.fates?.(ask, [id.mark])) ?? [];
    if (fate !== 'open' && (fate || !(await dialect.list(ask)).includes(textOf(id))))
      return { status: 'gone', fate };
    // Each further try could come just as that connection closes, which `detach` is there to avoid.
    if (dialect.handover || tries === BUSY_TRIES) return held(resource);
    await sleep(BUSY_DELAY);
  }
}

/** Who finishes branches elsewhere. `areOurs` says that it prepared them itself, and gave their connections up. */
export interface Finisher {
  readonly primaries: Primaries;
  readonly log: DecisionLog;
  readonly areOurs: boolean;
}

/** Finishes branches on another connection than the one that prepared them. Never rejects. */
export async function finishElsewhere(
  resource: Resource,
  orders: readonly Order[],
  finisher: Finisher,
): Promise<Finish[]> {
  const results = new Map<Order, Finish>();
  const failed = (error: unknown): Finish => ({
    status: 'in doubt',
    why: 'a database could not be reached, or refused (see the cause). Recovery will try again.',
    cause: explainRecovery(resource, error),
  });
  let rest: Finish = { status: 'gone', fate: undefined };
  try {
    const free = await takeOver(resource, orders, finisher, results);
    if (free.length > 0) {
      await finisher.primaries.visit(resource, async (fresh) => {
        for (const order of free) {
          const result = await finish(resource, fresh.ask, order, false).catch(failed);
          // A command that failed can leave the session with the branch's locks, or in another role.
          if (result.status === 'in doubt' || result.status === 'rolled back') fresh.discard();
          results.set(order, result);
        }
      });
    }
  } catch (error) {
    rest = failed(error);
  }
  for (const [{ id }, { status }] of results) if (status === 'rolled back') await noteRollback(id, finisher);
  return orders.map((order) => results.get(order) ?? rest);
}

/** Writes a heuristic outcome into its transaction's row. Never rejects. */
export async function noteRollback(id: BranchId, { primaries, log }: Finisher): Promise<void> {
  await log
    .visit(primaries, (table) => table.noteRollback(id))
    .catch((error: unknown) =>
      primaries.visitor.supervisor.report(error, 'recording a heuristic outcome', undefined),
    );
}

/** Gives the orders that can be carried out now, and notes those whose branches are held. */
async function takeOver(
  resource: Resource,
  orders: readonly Order[],
  { primaries, log, areOurs }: Finisher,
  results: Map<Order, Finish>,
): Promise<readonly Order[]> {
  const { handover } = resource.dialect;
  if (!handover) return orders;
  const ids = orders.map(({ id }) => id);
  const found = await primaries.visit(resource, ({ ask }) => handover.detach(ask, ids, areOurs));
  for (const order of orders) if (found.held.includes(order.id)) results.set(order, held(resource));

  const free = orders.filter(({ id }) => found.free.includes(id));
  const commits = free.flatMap(({ id, decision }) => (decision === 'commit' ? id.transaction : []));
  if (commits.length > 0) await log.visit(primaries, (table) => table.keep(commits));
  return free;
}

function held({ dialect }: Resource): Finish {
  const remedy = dialect.handover
    ? ` If that connection is stuck and recovery cannot close it: ${dialect.privileges}`
    : '';
  return { status: 'in doubt', why: `another connection holds it. Recovery will try again.${remedy}` };
}
