/** On MySQL a prepared branch stays with the connection that prepared it, until that closes. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { BranchTakeover, Xid } from '../../core/adapter/two-phase';
import { type Ask, askOn, askWithin } from '../sql/ask';
import { plain } from '../sql/branch-commands';
import { killConnection } from '../sql/mysql-marks';
import type { SqlConnection } from '../sql/sql-connection';

const LOOK_AGAIN_AFTER = 50;

/** How many ms a connection that was killed gets to close. */
const CLOSE_TIMEOUT = 1_000;

/**
 * How many ms to wait after a connection has closed, before its branch is finished. MariaDB offers a closing
 * connection's branch to others a moment before InnoDB has let go of it. An XA COMMIT in that moment succeeds, commits
 * nothing, and hides the branch until the next restart.
 */
const DISCONNECT_MARGIN = 200;

export const PRIVILEGE_ADVICE: string =
  'Connect with the account that prepared the branch, or grant CONNECTION ADMIN. On MySQL 8, also grant ' +
  'XA_RECOVER_ADMIN.';

export async function listPrepared(ask: Ask): Promise<Xid[]> {
  const rows = await ask('XA RECOVER');
  return rows.map(([, length, , data = '']) => ({
    gtrid: data.slice(0, Number(length)),
    bqual: data.slice(Number(length)),
  }));
}

/** Lists the prepared branches, and returns a test for being one of them. */
export async function preparedNow(ask: Ask): Promise<(xid: Xid) => boolean> {
  const keyOf = ({ gtrid, bqual }: Xid): string => `${gtrid}:${bqual}`;
  const keys = new Set((await listPrepared(ask)).map(keyOf));
  return (xid) => keys.has(keyOf(xid));
}

export const TAKEOVER: BranchTakeover<SqlConnection> = {
  advice: PRIVILEGE_ADVICE,

  async detach(connection, branches, { grace, timeout }) {
    const ask = askWithin(connection, timeout);
    const look = async (): Promise<Map<Xid, string>> => {
      // A coordinator that has finished its branch keeps the connection, for other transactions.
      const isPrepared = grace > 0 ? await preparedNow(ask) : () => true;
      const threads = new Map<Xid, string>();
      for (const { xid, mark } of branches.filter(({ xid }) => isPrepared(xid))) {
        const [[thread] = []] = await ask(`SELECT IS_USED_LOCK('rxtx:${plain(mark, 'mark')}') LIMIT 1`);
        if (thread) threads.set(xid, thread);
      }
      return threads;
    };
    const heldAfter = async (ms: number): Promise<Map<Xid, string>> => {
      for (const deadline = performance.now() + ms; ;) {
        const threads = await look();
        if (threads.size === 0 || performance.now() >= deadline) return threads;
        await sleep(LOOK_AGAIN_AFTER);
      }
    };

    for (const thread of (await heldAfter(grace)).values()) await killConnection(ask, thread);
    const held = await heldAfter(CLOSE_TIMEOUT);
    const isPrepared = await preparedNow(ask);
    const states = branches.map(({ xid }) => {
      if (held.has(xid)) return 'held';
      return isPrepared(xid) ? 'free' : 'ended';
    });
    if (states.includes('free')) await sleep(DISCONNECT_MARGIN);
    return states;
  },

  async uptime(connection) {
    const [[, seconds] = []] = await askOn(connection)("SHOW GLOBAL STATUS LIKE 'Uptime'");
    return Number(seconds);
  },
};
