/** On MySQL a prepared branch stays with the connection that prepared it, until that closes. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { SqlConnection } from '../../adapters/sql/sql-connection';
import { errnoOf } from '../../adapters/sql/sql-dialects';
import { type Ask, textOfRows } from '../../adapters/sql/ask';
import { type BranchTakeover, type TransactionOrigin, COORDINATOR_GRACE } from './dialect';
import { type BranchId, randomMark, textOf } from './ids';
import { SERVER, serverIn } from './mysql-server';

const NO_SUCH_THREAD = 1094;
const NOT_OWNER_OF_THREAD = 1095;

const LOOK_AGAIN_AFTER = 50;

/** How many ms to wait after a connection has closed, before its branch is finished. `BranchTakeover` says why. */
const DISCONNECT_MARGIN = 200;

const origins = new WeakMap<object, Promise<TransactionOrigin>>();

/** Marks a connection with a named lock, which it holds for life. Its id would not do, as a restart reuses ids. */
export function originOf(connection: SqlConnection): Promise<TransactionOrigin> {
  const { serverSession } = connection;
  let marking = origins.get(serverSession);
  if (!marking) {
    const mark = randomMark().slice(-13);
    marking = connection.ask(`SELECT GET_LOCK('rxtx:${mark}', 0), ${SERVER} LIMIT 1`).then((rows) => {
      const [[, ...server] = []] = textOfRows(rows);
      return { mark, server: serverIn(server) };
    });
    marking.catch(() => origins.delete(serverSession));
    origins.set(serverSession, marking);
  }
  return marking;
}

export async function listPrepared(ask: Ask): Promise<string[]> {
  const rows = await ask('XA RECOVER');
  return rows.map(
    ([, length, , data = '']) => `${data.slice(0, Number(length))}:${data.slice(Number(length))}`,
  );
}

/** Closes a connection. If the account may not do that, the branch stays held, and is reported as such. */
export async function kill(ask: Ask, thread: string | undefined): Promise<void> {
  try {
    if (thread) await ask(`KILL CONNECTION ${Number(thread)}`);
  } catch (error) {
    if (errnoOf(error) !== NO_SUCH_THREAD && errnoOf(error) !== NOT_OWNER_OF_THREAD) throw error;
  }
}

export const TAKEOVER: BranchTakeover = {
  async detach(ask, ids, isCoordinator) {
    const look = async (): Promise<Map<BranchId, string>> => {
      // A coordinator that has finished its branch keeps the connection, for other transactions.
      const prepared = isCoordinator ? undefined : new Set(await listPrepared(ask));
      const threads = new Map<BranchId, string>();
      for (const id of ids.filter((each) => prepared?.has(textOf(each)) ?? true)) {
        const [[thread] = []] = await ask(`SELECT IS_USED_LOCK('rxtx:${id.mark}') LIMIT 1`);
        if (thread) threads.set(id, thread);
      }
      return threads;
    };
    const heldAfter = async (ms: number): Promise<Map<BranchId, string>> => {
      for (const deadline = performance.now() + ms; ;) {
        const threads = await look();
        if (threads.size === 0 || performance.now() >= deadline) return threads;
        await sleep(LOOK_AGAIN_AFTER);
      }
    };

    for (const thread of (await heldAfter(isCoordinator ? 0 : COORDINATOR_GRACE)).values())
      await kill(ask, thread);
    const held = await heldAfter(COORDINATOR_GRACE);
    const prepared = new Set(await listPrepared(ask));
    const free = ids.filter((id) => !held.has(id) && prepared.has(textOf(id)));
    if (free.length > 0) await sleep(DISCONNECT_MARGIN);
    return { held: [...held.keys()], free };
  },

  async uptime(ask) {
    const [[, seconds] = []] = await ask("SHOW GLOBAL STATUS LIKE 'Uptime'");
    return Number(seconds);
  },
};
