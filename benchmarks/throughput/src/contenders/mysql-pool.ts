import mysql from 'mysql2/promise';
import { POOL_SIZE } from '../workloads/catalogue.js';

export const createMysqlPool = (url: string, options?: mysql.PoolOptions): mysql.Pool =>
  mysql.createPool({ uri: url, connectionLimit: POOL_SIZE, ...options });
