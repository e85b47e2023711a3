/** Which MySQL or MariaDB server this is, and whether it is fit for two-phase commit. */
import type { Ask, Row } from '../../adapters/sql/ask';
import type { Dialect } from './dialect';
import { fingerprint } from './ids';

/** The columns that `serverIn` takes. MariaDB skips the SQL comment: it has no UUID that stays with its data. */
export const SERVER = '@@server_id, @@datadir /*!50700 , @@server_uuid */';

/**
 * Replication needs a different `server_id` on each server, so that tells a primary from its replicas. The host name
 * and the port do not count, because the same data come back under new ones, as in a container.
 */
export function serverIn([id, folder, uuid]: Row): string {
  return fingerprint(uuid ?? [id, folder].join(':'));
}

// Each SELECT has a LIMIT, or else a session's sql_select_limit could hide its row.
export const serverOf: Dialect['serverOf'] = async (ask) => {
  // Whether read_only is a number or a word depends on the server.
  const [[isReadOnly, ...server] = []] = await ask(
    `SELECT CONCAT(@@read_only) NOT IN ('0', 'OFF') OR @@innodb_read_only, ${SERVER} LIMIT 1`,
  );
  return { server: serverIn(server), isReplica: isReadOnly !== '0' };
};

export async function isMariaDb(ask: Ask): Promise<boolean> {
  const [[version = ''] = []] = await ask('SELECT version() LIMIT 1');
  return version.includes('MariaDB');
}

export const inspect: Dialect['inspect'] = async (ask, { isLog }) => {
  const [[version = '', flush, binlog, syncBinlog] = []] = await ask(
    'SELECT version(), @@innodb_flush_log_at_trx_commit, @@log_bin, @@sync_binlog LIMIT 1',
  );
  const isBefore = (other: string): boolean => version.localeCompare(other, 'en', { numeric: true }) < 0;
  const isMysql = !version.includes('MariaDB');
  const since = isMysql ? '5.7.7' : '10.5.2';
  const risk = 'so a power cut can undo part of a transaction. Set it to 1.';
  const warnings = [];
  if (flush === '0' || flush === '2') warnings.push(`has innodb_flush_log_at_trx_commit = ${flush}, ${risk}`);
  if (binlog === '1' && syncBinlog !== '1') warnings.push(`has sync_binlog = ${syncBinlog ?? ''}, ${risk}`);
  if (binlog === '1' && isMysql && isBefore('8.0.30') && !isLog) {
    warnings.push(
      `is MySQL ${version} with a binary log, where XA is not crash-safe: after a crash, its data and its ` +
        'replicas can disagree about a branch. Upgrade the server to 8.0.30 or later, or make this resource the log.',
    );
  }
  return {
    blocker: isBefore(since)
      ? `rolls a prepared branch back when its connection closes. Upgrade the server to ${since} or later.`
      : undefined,
    warnings,
  };
};
