import { mongodb } from './mongodb.mjs';
import { mysql } from './mysql.mjs';
import { postgresql } from './postgresql.mjs';

export const DATABASES = { postgresql, mysql, mongodb };
