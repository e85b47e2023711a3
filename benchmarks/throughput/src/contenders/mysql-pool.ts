import mysql from 'mysql2/promise';
import { POOL_SIZE } from '../workloads/catalogue.js';

export const createMysqlPool = (url: string): mysql.Pool =>
  mysql.createPool({ uri: url, connectionLimit: POOL_SIZE });
