/** Only `openJoined` imports this, and only when it is called, so that an ORM's own contender never loads the library. */
import { MysqlAdapter } from '../../../../../dist/adapters/mysql/index.js';
import { PgAdapter } from '../../../../../dist/adapters/pg/index.js';
import { ReactiveTransactionManager } from '../../../../../dist/index.js';
import { createDriverPool, isMysqlPool } from './drivers.js';

/** A manager and an adapter with their default options, on a new pool. */
export function manage(url: string) {
  const pool = createDriverPool(url);
  const db = isMysqlPool(pool) ? new MysqlAdapter(pool) : new PgAdapter(pool);
  return { pool, db, tm: new ReactiveTransactionManager(db) };
}
