import { Kysely, MysqlDialect, PostgresDialect, sql } from 'kysely';
import Cursor from 'pg-cursor';
import type { TransactionOptions } from '../../../lib';
import { joinKysely } from '../../../lib/integrations/kysely';
import { manage } from '../../support/clean-up';
import { adapterFor, type Face, poolFor, SAMPLE, type Site, type Subject } from '../orm/fixture';

/** The dialect for `pool`. Of mysql2's two styles it takes the one with callbacks. */
export function dialectOn(dialect: Site['dialect'], pool, config = {}) {
  return dialect === 'pg'
    ? new PostgresDialect({ pool, cursor: Cursor, ...config })
    : new MysqlDialect({ pool: pool.pool ?? pool, ...config });
}

export function faceOf(orm): Face {
  const all = () => orm.selectFrom('wallet').selectAll().orderBy('id');
  const balance = async (id: number) => (await all().where('id', '=', id).executeTakeFirst())?.balance;
  return {
    add: async (id, balance = 0) => orm.insertInto('wallet').values({ id, balance }).execute(),
    ids: async () => (await all().execute()).map(({ id }) => id),
    balance,
    deposit: async (id, amount) =>
      orm
        .updateTable('wallet')
        .set({ balance: (await balance(id)) + amount })
        .where('id', '=', id)
        .execute(),
    lock: (id) => all().where('id', '=', id).forUpdate().execute(),
    raw: async (text) => (await sql.raw<Record<string, unknown>>(text).execute(orm)).rows,
    transaction(work, { isolation, readOnly } = {}) {
      let builder = orm.transaction();
      if (isolation) builder = builder.setIsolationLevel(isolation.toLowerCase());
      if (readOnly) builder = builder.setAccessMode('read only');
      return builder.execute((trx) => work(faceOf(trx)));
    },
    async *stream() {
      for await (const { id } of all().stream()) yield id;
    },
    writeSample: () =>
      orm
        .insertInto('sample')
        .values({ ...SAMPLE, data: JSON.stringify(SAMPLE.data) })
        .execute(),
    readSample: async () => ({ ...(await orm.selectFrom('sample').selectAll().executeTakeFirst()) }),
  };
}

export const subject: Subject = {
  name: 'Kysely',
  hasReadOnly: true,
  hasStreams: true,
  async connect(site) {
    const db = adapterFor(site);
    const orm = new Kysely({ dialect: dialectOn(site.dialect, db.pool) });
    return { db, join: (tm) => faceOf(joinKysely(orm, tm)) };
  },
  connectAlone: async (site) => faceOf(new Kysely({ dialect: dialectOn(site.dialect, poolFor(site)) })),
};

/** A joined instance, for the specs of what only Kysely has. */
export function setUp(site: Site, config = {}, defaults?: TransactionOptions) {
  const db = adapterFor(site);
  const { tm } = manage(db, defaults);
  return {
    db,
    tm,
    orm: joinKysely(new Kysely({ dialect: dialectOn(site.dialect, db.pool), ...config }), tm),
  };
}

export const add = (orm, id: number) => faceOf(orm).add(id);
