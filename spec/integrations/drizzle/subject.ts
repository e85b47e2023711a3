import { eq, sql } from 'drizzle-orm';
import * as mysql from 'drizzle-orm/mysql-core';
import { drizzle as onMysql } from 'drizzle-orm/mysql2';
import { drizzle as onPg } from 'drizzle-orm/node-postgres';
import * as pg from 'drizzle-orm/pg-core';
import type { TransactionOptions } from '../../../lib';
import { joinDrizzle } from '../../../lib/integrations/drizzle';
import { manage } from '../../support/clean-up';
import { adapterFor, type Face, poolFor, SAMPLE, type Site, type Subject } from '../orm/fixture';

export const SCHEMAS = {
  pg: {
    wallet: pg.pgTable('wallet', {
      id: pg.integer('id').primaryKey(),
      balance: pg.integer('balance').notNull(),
    }),
    sample: pg.pgTable('sample', {
      id: pg.integer('id').primaryKey(),
      at: pg.timestamp('at', { withTimezone: true, precision: 3 }),
      big: pg.bigint('big', { mode: 'bigint' }),
      price: pg.numeric('price'),
      data: pg.jsonb('data'),
    }),
  },
  mysql: {
    wallet: mysql.mysqlTable('wallet', {
      id: mysql.int('id').primaryKey(),
      balance: mysql.int('balance').notNull(),
    }),
    sample: mysql.mysqlTable('sample', {
      id: mysql.int('id').primaryKey(),
      at: mysql.datetime('at', { fsp: 3 }),
      big: mysql.bigint('big', { mode: 'bigint' }),
      price: mysql.decimal('price'),
      data: mysql.json('data'),
    }),
  },
};

/** Drizzle on `pool`. MariaDB has no lateral joins, which the `'default'` mode of relational queries needs. */
export function drizzleOn(dialect: Site['dialect'], pool, config = {}) {
  const schema = SCHEMAS[dialect];
  return dialect === 'pg'
    ? onPg(pool, { schema, ...config })
    : onMysql(pool, { schema, mode: 'planetscale', ...config });
}

export function faceOf(dialect: Site['dialect'], orm): Face {
  const { wallet, sample } = SCHEMAS[dialect];
  const all = () => orm.select().from(wallet).orderBy(wallet.id);
  const balance = async (id: number) =>
    (await orm.query.wallet.findFirst({ where: eq(wallet.id, id) }))?.balance;
  return {
    add: async (id, balance = 0) => orm.insert(wallet).values({ id, balance }),
    ids: async () => (await all()).map(({ id }) => id),
    balance,
    deposit: async (id, amount) =>
      orm
        .update(wallet)
        .set({ balance: (await balance(id)) + amount })
        .where(eq(wallet.id, id)),
    lock: async (id) => orm.select().from(wallet).where(eq(wallet.id, id)).for('update'),
    async raw(text) {
      const result = await orm.execute(sql.raw(text));
      return dialect === 'pg' ? result.rows : result[0];
    },
    transaction: (work, { isolation, readOnly } = {}) =>
      orm.transaction(
        (tx) => work(faceOf(dialect, tx)),
        isolation || readOnly
          ? { isolationLevel: isolation?.toLowerCase(), accessMode: readOnly ? 'read only' : undefined }
          : undefined,
      ),
    writeSample: async () => orm.insert(sample).values({ ...SAMPLE, big: BigInt(SAMPLE.big) }),
    readSample: async () => (await orm.select().from(sample))[0],
  };
}

export const subject: Subject = {
  name: 'Drizzle',
  hasReadOnly: true,
  // Only its MySQL driver has them.
  hasStreams: false,
  async connect(site) {
    const db = adapterFor(site);
    const orm = drizzleOn(site.dialect, db.pool);
    return { db, join: (tm) => faceOf(site.dialect, joinDrizzle(orm, tm)) };
  },
  connectAlone: async (site) => faceOf(site.dialect, drizzleOn(site.dialect, poolFor(site))),
};

/** A joined instance, for the specs of what only Drizzle has. */
export function setUp(site: Site, config = {}, defaults?: TransactionOptions) {
  const db = adapterFor(site);
  const { tm } = manage(db, defaults);
  return { db, tm, orm: joinDrizzle(drizzleOn(site.dialect, db.pool, config), tm) };
}
