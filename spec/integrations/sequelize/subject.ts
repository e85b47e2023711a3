import { DataTypes, type Options, QueryTypes, Sequelize } from 'sequelize';
import { joinSequelize } from '../../../lib/integrations/sequelize';
import { afterSpec } from '../../support/clean-up';
import { adapterFor, type Face, SAMPLE, type Site, type Subject } from '../orm/fixture';

/** A Sequelize with the models `wallet` and `sample`, which is closed after the spec. */
export function sequelizeFor({ url }: Site, options: Options = {}) {
  const sequelize = new Sequelize(url, { logging: false, ...options });
  afterSpec('pools', () => sequelize.close());
  const id = () => ({ type: DataTypes.INTEGER, primaryKey: true });
  const table = { freezeTableName: true, timestamps: false };
  sequelize.define('wallet', { id: id(), balance: { type: DataTypes.INTEGER, defaultValue: 0 } }, table);
  sequelize.define(
    'sample',
    {
      id: id(),
      at: DataTypes.DATE(3),
      big: DataTypes.BIGINT,
      price: DataTypes.DECIMAL(20, 2),
      data: DataTypes.JSON,
    },
    table,
  );
  return sequelize;
}

function faceOf(sequelize: Sequelize, transaction?): Face {
  const { wallet, sample } = sequelize.models;
  const on = transaction ? { transaction } : {};
  return {
    add: (id, balance = 0) => wallet.create({ id, balance }, on),
    ids: async () => (await wallet.findAll({ order: ['id'], ...on })).map((row) => row.get('id') as number),
    balance: async (id) => (await wallet.findByPk(id, on))?.get('balance') as number | undefined,
    async deposit(id, amount) {
      const row = await wallet.findByPk(id, { rejectOnEmpty: true, ...on });
      return row.set('balance', (row.get('balance') as number) + amount).save(on);
    },
    lock: (id) => wallet.findByPk(id, { lock: true, ...on }),
    raw: (sql) =>
      sequelize.query(sql, { type: /^select/i.test(sql) ? QueryTypes.SELECT : QueryTypes.RAW, ...on }),
    transaction: (work, { isolation, readOnly } = {}) =>
      sequelize.transaction({ isolationLevel: isolation?.replace('_', ' '), readOnly, ...on }, (inner) =>
        work(faceOf(sequelize, inner)),
      ),
    writeSample: () => sample.create(SAMPLE, on),
    readSample: async () => (await sample.findByPk(1, { rejectOnEmpty: true, ...on })).get({ plain: true }),
  };
}

export const subject: Subject = {
  name: 'Sequelize',
  hasReadOnly: true,
  hasStreams: false,
  async connect(site) {
    const sequelize = sequelizeFor(site);
    return { db: adapterFor(site), join: (tm) => faceOf(joinSequelize(sequelize, tm)) };
  },
  connectAlone: async (site) => faceOf(sequelizeFor(site)),
};
