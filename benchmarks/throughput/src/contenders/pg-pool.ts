import pg from 'pg';
import { POOL_SIZE } from '../workloads/catalogue.js';

/** A contender idles while the others have their turns, and must not pay for reconnecting. */
export const POOL_OPTIONS = { max: POOL_SIZE, idleTimeoutMillis: 0 };

export const createPool = (url: string, options?: pg.PoolConfig): pg.Pool =>
  new pg.Pool({ connectionString: url, ...POOL_OPTIONS, ...options });
