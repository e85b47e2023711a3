import { mongodb } from './mongodb.mjs';
import { mysql } from './mysql.mjs';
import { postgresql } from './postgresql.mjs';
import { durableXa, xa } from './xa.mjs';

export const DATABASES = { postgresql, mysql, mongodb, xa, 'xa-durable': durableXa };
