import type { Options } from 'sequelize';
import { joinSequelize } from '../../../lib/integrations/sequelize';
import { afterSpec, manage } from '../../support/clean-up';
import { boom } from '../../support/observe';
import { adapterFor, type OrmServer } from '../orm/fixture';
import { sequelizeFor } from './subject';

export const fail = () => Promise.reject(boom);

/** A joined Sequelize. `options` are its own, and `pool` those of the adapter's pool. */
export function open(server: OrmServer, { max = 4, options = {} as Options, pool = {} } = {}) {
  const db = adapterFor(server.site(max), pool);
  const { tm, reported } = manage(db);
  const sequelize = joinSequelize(sequelizeFor(server.site(), options), tm);
  const { wallet } = sequelize.models;
  return { db, tm, reported, sequelize, wallet, add: (id: number, more = {}) => wallet.create({ id }, more) };
}

/** Runs `statements` after the spec. */
export function dropLater({ look }: OrmServer, ...statements: string[]) {
  for (const sql of statements) afterSpec('data', () => look(sql));
}
