/** The second phase for prepared branches, which coordinators and recovery share. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Ask, Decision, Resource } from './dialect';
import { type BranchId, textOf } from './ids';
import { explainRecovery } from './remedies';
import { visit, type Visitor } from './visit';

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
  | { readonly status: 'in doubt'; readonly why: string; readonly cause?: unknown };

const FINISHED: Finish = { status: 'finished' };

/** Rejects if the connection fails, or the server refuses for a reason that the protocol does not know. */
export async function finish(resource: Resource, ask: Ask, { id, decision }: Order): Promise<Finish> {
  const { dialect } = resource;
  for (let tries = 1; ; tries++) {
    try {
      await dialect.finish(ask, id, decision);
      return FINISHED;
    } catch (error) {
      const meaning = dialect.meaningOf(error);
      if (meaning === 'branch had no writes') return FINISHED;
      if (meaning !== 'no such branch' && meaning !== 'branch is busy') throw error;
    }
    // The same answer comes for a branch that another connection is preparing, holding or finishing.
    const [fate] = (await dialect.fates?.(ask, [id.mark])) ?? [];
    if (fate !== 'open' && (fate || !(await dialect.list(ask)).includes(textOf(id))))
      return { status: 'gone', fate };
    // Each further try could come just as that connection closes, which `detach` is there to avoid.
    if (dialect.detach || tries === BUSY_TRIES) return held(resource);
    await sleep(BUSY_DELAY);
  }
}

/** Finishes branches on another connection than the one that prepared them. Never rejects. */
export async function finishElsewhere(
  resource: Resource,
  visitor: Visitor,
  orders: readonly Order[],
  areOurs: boolean,
): Promise<Finish[]> {
  const failed = (error: unknown): Finish => ({
    status: 'in doubt',
    why: 'the database could not be reached, or refused (see the cause). Recovery will try again.',
    cause: explainRecovery(resource, error),
  });
  try {
    return await visit(resource, visitor, async ({ ask }) => {
      const ids = orders.map(({ id }) => id);
      const stillHeld = (await resource.dialect.detach?.(ask, ids, areOurs)) ?? [];
      const results: Finish[] = [];
      for (const order of orders)
        results.push(
          stillHeld.includes(order.id) ? held(resource) : await finish(resource, ask, order).catch(failed),
        );
      return results;
    });
  } catch (error) {
    return orders.map(() => failed(error));
  }
}

function held({ dialect }: Resource): Finish {
  const remedy = dialect.detach
    ? ` If that connection is stuck and recovery cannot close it: ${dialect.privileges}`
    : '';
  return { status: 'in doubt', why: `another connection holds it. Recovery will try again.${remedy}` };
}
