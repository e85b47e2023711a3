/** An ORM's contenders run on either database, and tell which from the URL or the pool. */
import type mysql from 'mysql2/promise';
import type pg from 'pg';
import { createMysqlPool } from '../mysql-pool.js';
import { createPool } from '../pg-pool.js';

export type DriverPool = pg.Pool | mysql.Pool;

export const isPostgres = (url: string): boolean => url.startsWith('postgres');

/** The schema of the tables on PostgreSQL, for an ORM that ignores the search path in the URL. */
export const schemaOf = (url: string): string | undefined =>
  /search_path=(\w+)/.exec(decodeURIComponent(url))?.[1];

export const isMysqlPool = (pool: DriverPool): pool is mysql.Pool => 'getConnection' in pool;

export const createDriverPool = (url: string): DriverPool =>
  isPostgres(url) ? createPool(url) : createMysqlPool(url);
