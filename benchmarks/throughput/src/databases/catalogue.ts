import type { Database } from './database.js';
import { mongodb } from './mongodb.js';
import { mysql } from './mysql.js';
import { postgresql } from './postgresql.js';
import { durableXa, xa } from './xa.js';

export type DatabaseId = 'postgresql' | 'mysql' | 'mongodb' | 'xa' | 'xa-durable';

export const DATABASES: Record<DatabaseId, Database> = {
  postgresql,
  mysql,
  mongodb,
  xa,
  'xa-durable': durableXa,
};

export const DATABASE_IDS = Object.keys(DATABASES) as DatabaseId[];
