import knex, { type Knex } from 'knex';
import type { TransactionOptions } from '../../../lib';
import { joinKnex } from '../../../lib/integrations/knex';
import { afterSpec, manage } from '../../support/clean-up';
import { adapterFor, type Face, SAMPLE, type Site, type Subject } from '../orm/fixture';

const CLIENTS = { pg: 'pg', mysql: 'mysql2' };

export function knexOn(dialect: Site['dialect'], config: object) {
  const orm = knex({ client: CLIENTS[dialect], ...config });
  afterSpec('pools', () => orm.destroy());
  return orm;
}

export function faceOf(dialect: Site['dialect'], orm: Knex): Face {
  const balance = async (id: number) => (await orm('wallet').where({ id }).first())?.balance;
  return {
    add: async (id, balance = 0) => orm('wallet').insert({ id, balance }),
    ids: async () => orm('wallet').orderBy('id').pluck('id'),
    balance,
    deposit: async (id, amount) =>
      orm('wallet')
        .where({ id })
        .update({ balance: (await balance(id)) + amount }),
    lock: async (id) => orm('wallet').where({ id }).forUpdate(),
    async raw(sql) {
      const result = await orm.raw(sql);
      return dialect === 'pg' ? result.rows : result[0];
    },
    transaction: async (work, { isolation, readOnly } = {}) =>
      orm.transaction((trx) => work(faceOf(dialect, trx)), {
        isolationLevel: isolation?.toLowerCase() as Knex.IsolationLevels,
        readOnly,
      }),
    async *stream() {
      for await (const { id } of orm('wallet').orderBy('id').stream()) yield id;
    },
    writeSample: async () => orm('sample').insert({ ...SAMPLE, data: JSON.stringify(SAMPLE.data) }),
    readSample: async () => ({ ...(await orm('sample').first()) }),
  };
}

export const subject: Subject = {
  name: 'Knex',
  hasReadOnly: true,
  hasStreams: true,
  async connect(site) {
    const db = adapterFor(site);
    const orm = knexOn(site.dialect, { connectionPool: db.pool });
    return { db, join: (tm) => faceOf(site.dialect, joinKnex(orm, tm)) };
  },
  connectAlone: async ({ dialect, url }) => faceOf(dialect, knexOn(dialect, { connection: url })),
};

/** A joined instance, for the specs of what only Knex has. */
export function setUp(site: Site, config = {}, defaults?: TransactionOptions) {
  const db = adapterFor(site);
  const { tm } = manage(db, defaults);
  return { db, tm, orm: joinKnex(knexOn(site.dialect, { connectionPool: db.pool, ...config }), tm) };
}

/** The builder that inserts a row of `wallet`. */
export const add = (orm: Knex, id: number) => orm('wallet').insert({ id, balance: 0 });
