/** A relay whose handler prints the id of its first message, and never ends. */
import mysql from 'mysql2';
import pg from 'pg';
import { NEVER } from 'rxjs';
import { MysqlAdapter } from 'rxjs-transactional/mysql';
import { Outbox } from 'rxjs-transactional/outbox';
import { PgAdapter } from 'rxjs-transactional/pg';

const url = process.env.URL;
const db = url.startsWith('mysql')
  ? new MysqlAdapter(mysql.createPool(url))
  : new PgAdapter(new pg.Pool({ connectionString: url }));

new Outbox(db).relay(({ id }) => (console.log(id), NEVER), { lease: 500 }).subscribe();
