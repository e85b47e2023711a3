/** How a server is told from its replicas and its successors. The decision log stores hashes of these, so they are a stored format. */
import type { Row } from './ask';

/**
 * The cluster, its timeline and the database. A promoted standby starts a new timeline, which only the recovery
 * point shows until its first checkpoint is over.
 */
export const POSTGRESQL_SERVER: string =
  "concat_ws(':', (pg_control_system()).system_identifier, greatest((pg_control_recovery()).min_recovery_end_timeline, " +
  '(pg_control_checkpoint()).timeline_id), current_database())';

/** The columns that `mysqlServerIn` takes. MariaDB skips the SQL comment: it has no UUID that stays with its data. */
export const MYSQL_SERVER = '@@server_id, @@datadir /*!50700 , @@server_uuid */';

/**
 * Replication needs a different `server_id` on each server, so that tells a primary from its replicas. The host name
 * and the port do not count, because the same data come back under new ones, as in a container.
 */
export function mysqlServerIn([id, folder, uuid]: Row): string {
  return uuid ?? [id, folder].join(':');
}
