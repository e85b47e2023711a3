/** Run in a process of its own by test-transaction.spec.ts. */
import assert from 'node:assert/strict';
import { after, afterEach, beforeEach, it } from 'node:test';
import { Pool } from 'pg';
import { lastValueFrom } from 'rxjs';
import { ReactiveTransactionManager } from '../../lib';
import { PgAdapter } from '../../lib/adapters/pg';
import { TestTransaction } from '../../lib/testing';

const pool = new Pool({ connectionString: process.env.DATABASE_URL });
const db = new PgAdapter(pool);
const tm = new ReactiveTransactionManager(db);
const transaction = new TestTransaction(db);

const insert = (id) => lastValueFrom(db.query('insert into item values ($1)', [id]));
const seen = async () =>
  (await lastValueFrom(db.query('select id from item order by id'))).rows.map(({ id }) => id);

beforeEach(async () => {
  await transaction.begin();
  await insert(1);
});
afterEach(async () => {
  await insert(9);
  await transaction.end();
});
after(() => pool.end());

it('sees what the hook wrote', async () => {
  await tm.run(() => insert(2));
  assert.deepEqual(await seen(), [1, 2]);
});

it('sees nothing of the test before', async () => {
  await assert.rejects(
    tm.run(() => insert(3).then(() => insert(1))),
    { code: '23505' },
  );
  assert.deepEqual(await seen(), [1]);
});

it('commits and begins again', async () => {
  await insert(7);
  transaction.flagForCommit();
  await transaction.end();
  await transaction.begin();
  await insert(8);
});
