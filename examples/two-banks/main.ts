import { fork } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import { createPool, type RowDataPacket } from 'mysql2/promise';
import { Pool } from 'pg';
import { lastValueFrom, type Observable } from 'rxjs';
import { startMysql } from '../../throwaway-servers/mysql';
import { startPostgres } from '../../throwaway-servers/postgres';
import { openBanks, SCHEMA } from './banks';

const BALANCE = 'select balance from account where id = 1';

const run = (work: Observable<unknown>) => lastValueFrom(work, { defaultValue: undefined });

async function demonstrate(NORTH_URL: string, SOUTH_URL: string): Promise<void> {
  const north = new Pool({ connectionString: NORTH_URL });
  const south = createPool(SOUTH_URL);
  const { xa, sendSouth } = openBanks(north, south, 0);
  const show = async (what: string): Promise<void> => {
    const { rows } = await north.query(BALANCE);
    const [[other]] = await south.query<RowDataPacket[]>(BALANCE);
    console.log(`${what.padEnd(44)} North ${rows[0].balance}, South ${other.balance}`);
  };

  try {
    for (const sql of [SCHEMA, 'insert into account values (1, 100)'])
      await Promise.all([north.query(sql), south.query(sql)]);
    await run(xa.setup());
    await show('At the start:');

    await run(sendSouth(1, 30));
    await show('30 went south:');

    await run(sendSouth(1, -500)).catch(() => show('South refused 500 that North had booked:'));

    const env = { ...process.env, NORTH_URL, SOUTH_URL };
    await once(fork(path.join(__dirname, 'crashing-teller.ts'), { env }), 'exit');
    await show('A process died while sending 25 south:');

    const { committed } = await lastValueFrom(xa.recover());
    await show(`Recovery committed the branch on ${committed.map(({ resource }) => resource).join()}:`);
  } finally {
    await Promise.all([north.end(), south.end()]);
  }
}

async function main(): Promise<void> {
  const [north, south] = await Promise.all([startPostgres(), startMysql()]);
  await demonstrate(north.url, south.url).finally(() => Promise.all([north.stop(), south.stop()]));
}

main().catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
