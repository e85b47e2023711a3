import { DataTypes, Model, Sequelize, type Transaction } from 'sequelize';
import { POOL_SIZE } from '../../workloads/catalogue.js';
import { findAndSave } from '../../workloads/find-and-save.js';
import type { Order } from '../../workloads/orders.js';
import type { OpenContender } from '../contender.js';

class Account extends Model {
  declare id: number;
  declare balance: number;
}

/** A joined Sequelize is given no `transaction`. */
async function transfer(
  transaction: Transaction | undefined,
  { from, to, debit, credit }: Order,
): Promise<void> {
  const payer = await Account.findByPk(from, { transaction, rejectOnEmpty: true });
  const payee = await Account.findByPk(to, { transaction, rejectOnEmpty: true });
  payer.balance -= debit;
  payee.balance += credit;
  await payer.save({ transaction });
  await payee.save({ transaction });
}

function createSequelize(url: string): Sequelize {
  const sequelize = new Sequelize(url, { logging: false, pool: { min: POOL_SIZE, max: POOL_SIZE } });
  Account.init(
    { id: { type: DataTypes.INTEGER, primaryKey: true }, balance: DataTypes.INTEGER },
    { sequelize, tableName: 'account', timestamps: false },
  );
  return sequelize;
}

export function open(url: string): OpenContender {
  const sequelize = createSequelize(url);
  return findAndSave({
    transfer,
    transaction: (work) => sequelize.transaction(work),
    close: () => sequelize.close(),
  });
}

export async function openJoined(url: string): Promise<OpenContender> {
  const { manage } = await import('./managed.js');
  const { joinSequelize } = await import('../../../../../dist/integrations/sequelize/index.js');
  const { pool, tm } = manage(url);
  const sequelize = joinSequelize(createSequelize(url), tm);
  return findAndSave({
    transfer,
    transaction: (work) => tm.run(() => work(undefined)),
    close: () => sequelize.close().then(() => pool.end()),
  });
}
