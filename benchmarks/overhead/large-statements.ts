/** The processor time that this process spends on one large statement, through mysql2's pool and through `db.pool`. */
import assert from 'node:assert/strict';
import { createPool, type Pool } from 'mysql2/promise';
import { MysqlAdapter } from 'rxjs-transactional/mysql';
import { startMysql } from '../../throwaway-servers/mysql';
import { median } from './median';

const insertOf = (row: (index: number) => string): string =>
  `insert into sink values ${Array.from({ length: 600_000 }, (_, index) => row(index)).join(',')}`;

const TEXTS: Record<string, () => string> = {
  '600,000 numbers': () => insertOf((index) => `(${index})`),
  '600,000 strings': () => insertOf((index) => `('n${index % 999}')`),
  '600,000 strings with an @ in each': () => insertOf((index) => `('a@${index % 99}')`),
  'JSON with 3 million escaped quotes': () => `insert into sink values ('${'\\"a,'.repeat(3_000_000)}')`,
};

export async function compareLargeStatements(rounds: number): Promise<void> {
  const database = await startMysql('max-allowed-packet=64M');
  const pool = createPool({ uri: database.url, connectionLimit: 1 });
  const standIn = new MysqlAdapter(pool).pool;
  try {
    await pool.query('create table sink (value longtext) engine = MyISAM');
    for (const [title, make] of Object.entries(TEXTS)) {
      const text = make();
      const pairs: number[][] = [];
      while (pairs.length < rounds) pairs.push([await timeOn(pool, text), await timeOn(standIn, text)]);
      const [driver, ours] = [0, 1].map((side) => median(pairs.map((pair) => pair[side])).toFixed(0));
      console.log(`${title}, ${(text.length / 1e6).toFixed(1)} MB: mysql2 ${driver} ms, db.pool ${ours} ms.`);
      await pool.query('truncate sink');
    }
  } finally {
    await pool.end();
    await database.stop();
  }
}

async function timeOn(pool: Pool, text: string): Promise<number> {
  const start = process.cpuUsage();
  const [result] = await pool.query(text);
  const { user, system } = process.cpuUsage(start);
  assert.ok('affectedRows' in result && result.affectedRows > 0);
  return (user + system) / 1000;
}
