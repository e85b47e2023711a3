/** How recovery finds and closes a coordinator's MySQL connection, which may hold a branch or a key of the log. */
import { randomBytes } from 'node:crypto';
import type { BranchOrigin } from '../../core/adapter/two-phase';
import { type Ask, askOn } from './ask';
import { MYSQL_SERVER, mysqlServerIn } from './server-identity';
import type { SqlConnection } from './sql-connection';
import { errnoOf } from './sql-dialects';

const NO_SUCH_THREAD = 1094;
const NOT_OWNER_OF_THREAD = 1095;

const origins = new WeakMap<object, Promise<BranchOrigin>>();

/** Marks a connection with a named lock, which it holds for life. Its id would not do, as a restart reuses ids. */
export function markConnection(connection: SqlConnection): Promise<BranchOrigin> {
  const { serverSession } = connection;
  let marking = origins.get(serverSession);
  if (!marking) {
    const mark = randomBytes(7).toString('hex').slice(1);
    marking = askOn(connection)(`SELECT GET_LOCK('rxtx:${mark}', 0), ${MYSQL_SERVER} LIMIT 1`).then(
      ([row = []]) => ({ mark, server: mysqlServerIn(row.slice(1)) }),
    );
    marking.catch(() => origins.delete(serverSession));
    origins.set(serverSession, marking);
  }
  return marking;
}

/** Closes a connection. If the account may not do that, what it holds stays held, and is reported as such. */
export async function killConnection(ask: Ask, thread: string | undefined): Promise<void> {
  try {
    if (thread) await ask(`KILL CONNECTION ${Number(thread)}`);
  } catch (error) {
    if (errnoOf(error) !== NO_SUCH_THREAD && errnoOf(error) !== NOT_OWNER_OF_THREAD) throw error;
  }
}
