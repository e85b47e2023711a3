/** Which MySQL or MariaDB server this is, how it is set, and whether it is fit for two-phase commit. */
import type { TwoPhaseParticipant } from '../../core/adapter/two-phase';
import type { Isolation } from '../../core/options/options';
import { type Ask, askOn } from '../sql/ask';
import { SQL_ISOLATIONS } from '../sql/commands';
import { MYSQL_SERVER, mysqlServerIn } from '../sql/server-identity';
import type { SqlConnection } from '../sql/sql-connection';
import type { ProtocolHandler } from './protocol-handler';

type Participant = Required<TwoPhaseParticipant<SqlConnection>>;

/** MySQL and MariaDB have different names for this variable, and some versions have both. */
const READ_ISOLATION =
  "SHOW SESSION VARIABLES WHERE variable_name IN ('tx_isolation', 'transaction_isolation')";

export async function readIsolation(protocol: ProtocolHandler): Promise<Isolation | undefined> {
  const [[, level] = []] = await protocol.askForRows(READ_ISOLATION);
  return SQL_ISOLATIONS.find((known) => known === String(level).replace('-', '_'));
}

// Each SELECT has a LIMIT, or else a session's sql_select_limit could hide its row.
export const serverOf: Participant['serverOf'] = async (connection) => {
  // Whether read_only is a number or a word depends on the server.
  const [[isReadOnly, ...server] = []] = await askOn(connection)(
    `SELECT CONCAT(@@read_only) NOT IN ('0', 'OFF') OR @@innodb_read_only, ${MYSQL_SERVER} LIMIT 1`,
  );
  return { server: mysqlServerIn(server), isReplica: isReadOnly !== '0' };
};

export async function isMariaDb(ask: Ask): Promise<boolean> {
  const [[version = ''] = []] = await ask('SELECT version() LIMIT 1');
  return version.includes('MariaDB');
}

export const inspect: Participant['inspect'] = async (connection, { isLog }) => {
  const [[version = '', flush, binlog, syncBinlog] = []] = await askOn(connection)(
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
