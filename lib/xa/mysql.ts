import { setTimeout as sleep } from 'node:timers/promises';
import type { SqlConnection } from '../sql/sql-connection';
import { type Ask, type Dialect, type LogDialect, type Meaning, PATIENCE } from './dialect';
import { type BranchId, fingerprint, qualifierOf, randomMark, textOf } from './ids';

const MEANINGS: Partial<Record<number, Meaning>> = {
  1044: 'not allowed',
  1049: 'no such table',
  1054: 'no such column',
  1062: 'duplicate',
  1095: 'not allowed',
  1142: 'not allowed',
  1143: 'not allowed',
  1146: 'no such table',
  1213: 'deadlock',
  1227: 'not allowed',
  1397: 'no such branch',
  1402: 'branch had no writes',
};

const NO_SUCH_THREAD = 1094;
/** MySQL 8 answers XA RECOVER with this if the account may not run it. */
const XA_FATAL_ERROR = 1401;

const LOOK_AGAIN_AFTER = 50;

/**
 * MariaDB offers a closing connection's branch to others a moment before InnoDB has let go of it. An XA COMMIT
 * in that moment succeeds, commits nothing, and hides the branch until the next restart. So none is sent
 * until this many ms after the connection was seen to be gone.
 */
const HAND_OVER = 200;

const marks = new WeakMap<object, Promise<string>>();
const fingerprints = new Map<string, string>();

const xidOf = (id: BranchId): string => `'${id.transaction}','${qualifierOf(id)}'`;
const errnoOf = (error: unknown): number => (Object(error) as { errno?: number }).errno ?? 0;

/** A connection's id is used again after a restart. A lock that it holds for life names it alone. */
function markOf(connection: SqlConnection): Promise<string> {
  let marking = marks.get(connection.socket);
  if (!marking) {
    const mark = randomMark().slice(-13);
    marking = connection.ask(`DO GET_LOCK('rxtx:${mark}', 0)`).then(() => mark);
    marking.catch(() => marks.delete(connection.socket));
    marks.set(connection.socket, marking);
  }
  return marking;
}

const LOG: LogDialect = {
  quote: (identifier) => `\`${identifier}\``,

  create: (table) => `CREATE TABLE IF NOT EXISTS ${table} (
  id varchar(64) NOT NULL PRIMARY KEY,
  format smallint NOT NULL,
  branches text NOT NULL,
  writer varchar(32),
  decided_at timestamp(3) NOT NULL DEFAULT CURRENT_TIMESTAMP(3)
) ENGINE = InnoDB DEFAULT CHARSET = ascii COLLATE = ascii_bin`,

  async defectOf(ask, table) {
    const [name, schema] = table.replaceAll('`', "'").split('.').reverse();
    const [[engine] = []] = await ask(
      `SELECT engine FROM information_schema.tables WHERE table_schema = ${schema ?? 'database()'} AND table_name = ${name ?? ''}`,
    );
    return engine === 'InnoDB' ? undefined : `has no transactions. Run ALTER TABLE ${table} ENGINE = InnoDB.`;
  },

  async insert(connection, table, values) {
    const writer = await markOf(connection);
    await connection.ask(
      `INSERT INTO ${table} (id, format, branches, writer) VALUES (${values}, '${writer}')`,
    );
    return undefined;
  },

  latest: ' LOCK IN SHARE MODE',

  async evictWriter(ask, table, transaction) {
    await ask('SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED');
    const [[thread] = []] = await ask(
      `SELECT IS_USED_LOCK(CONCAT('rxtx:', writer)) FROM ${table} WHERE id = '${transaction}'`,
    );
    await kill(ask, thread);
  },

  // A scan would wait for the rows of transactions that are deciding.
  remove: (ask, table, condition) =>
    ask(`DELETE decision FROM ${table} AS decision FORCE INDEX (PRIMARY) WHERE ${condition}`),
};

export const MYSQL: Dialect = {
  log: LOG,
  privileges:
    'Connect with the account that prepared the branch, or grant CONNECTION ADMIN. On MySQL 8, also grant ' +
    'XA_RECOVER_ADMIN.',

  bracket: {
    start: (id) => `XA START ${xidOf(id)}`,
    end: (id) => `XA END ${xidOf(id)}`,
    commitInOnePhase: (id) => `XA COMMIT ${xidOf(id)} ONE PHASE`,
    rollback: (id) => `XA ROLLBACK ${xidOf(id)}`,
  },

  meaningOf(error) {
    const isRecoverRefused =
      errnoOf(error) === XA_FATAL_ERROR && (error as { sql?: string }).sql === 'XA RECOVER';
    return isRecoverRefused ? 'not allowed' : MEANINGS[errnoOf(error)];
  },

  async ensureAutocommit(ask) {
    const [[autocommit] = []] = await ask('SELECT @@autocommit');
    if (autocommit === '0') await ask('SET autocommit = 1');
    return autocommit === '0';
  },

  markOf,

  /** XA RECOVER lists the whole server's branches, those of a copy of the service in another database too. */
  databaseOf({ database }) {
    if (!fingerprints.has(database)) fingerprints.set(database, fingerprint(database));
    return fingerprints.get(database) as string;
  },

  prepare: (id) => `XA PREPARE ${xidOf(id)}`,

  finish: (ask, id, decision) => ask(`XA ${decision.toUpperCase()} ${xidOf(id)}`),

  list,

  async detach(ask, ids, areOurs) {
    const look = async (): Promise<Map<BranchId, string>> => {
      // A coordinator that has finished its branch keeps the connection, for other transactions.
      const prepared = areOurs ? undefined : new Set(await list(ask));
      const threads = new Map<BranchId, string>();
      for (const id of ids.filter((each) => prepared?.has(textOf(each)) ?? true)) {
        const [[thread] = []] = await ask(`SELECT IS_USED_LOCK('rxtx:${id.mark}')`);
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

    for (const thread of (await heldAfter(areOurs ? 0 : PATIENCE)).values()) {
      // The branch then stays held, which is reported, and the others can still be finished.
      await kill(ask, thread).catch((error: unknown) => {
        if (this.meaningOf(error) !== 'not allowed') throw error;
      });
    }
    const held = await heldAfter(PATIENCE);
    await sleep(HAND_OVER);
    return [...held.keys()];
  },

  async inspect(ask) {
    const [[version = '', flush, hasBinlog, syncBinlog] = []] = await ask(
      'SELECT version(), @@innodb_flush_log_at_trx_commit, @@log_bin, @@sync_binlog',
    );
    const since = version.includes('MariaDB') ? '10.5.2' : '5.7.7';
    const isOld = version.localeCompare(since, 'en', { numeric: true }) < 0;
    const risk = 'so a power cut can undo part of a transaction. Set it to 1.';
    return {
      obstacle: isOld
        ? `rolls a prepared branch back when its connection closes. Upgrade the server to ${since} or later.`
        : undefined,
      warnings: [
        ...(flush === '0' || flush === '2' ? [`has innodb_flush_log_at_trx_commit = ${flush}, ${risk}`] : []),
        ...(hasBinlog === '1' && syncBinlog !== '1'
          ? [`has sync_binlog = ${syncBinlog ?? ''}, ${risk}`]
          : []),
      ],
    };
  },
};

async function list(ask: Ask): Promise<string[]> {
  const rows = await ask('XA RECOVER');
  return rows.map(
    ([, length, , data = '']) => `${data.slice(0, Number(length))}:${data.slice(Number(length))}`,
  );
}

async function kill(ask: Ask, thread: string | undefined): Promise<void> {
  try {
    if (thread) await ask(`KILL CONNECTION ${Number(thread)}`);
  } catch (error) {
    if (errnoOf(error) !== NO_SUCH_THREAD) throw error;
  }
}
