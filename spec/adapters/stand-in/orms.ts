import { drizzle as drizzleMysql } from 'drizzle-orm/mysql2';
import { int, mysqlTable } from 'drizzle-orm/mysql-core';
import { drizzle as drizzlePg } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import { knex } from 'knex';
import { Kysely, MysqlDialect, PostgresDialect } from 'kysely';
import { DataSource, EntitySchema } from 'typeorm';

const Item = new EntitySchema({ name: 'item', columns: { id: { type: 'int', primary: true } } });

export function dataSourceOn(pool, dialect: string, options = {}) {
  const driver = {
    Pool: function () {
      return pool;
    },
    createPool: () => pool,
  };
  const type = dialect === 'pg' ? 'postgres' : 'mariadb';
  const database = pool.config?.connectionConfig.database;
  return new DataSource({ type, driver, database, entities: [Item], ...options }).initialize();
}

const onKnex = (orm) => ({
  insert: async (id) => await orm('item').insert({ id }),
  ids: async () => await orm('item').orderBy('id').pluck('id'),
  transaction: (work, isolationLevel?) => orm.transaction((trx) => work(onKnex(trx)), { isolationLevel }),
  destroy: () => orm.destroy(),
});

/** Each ORM as its users set it up, behind one face. `pool` is in callback style. */
export const ORMS = {
  Kysely(pool, dialect) {
    const on = (orm) => ({
      insert: (id) => orm.insertInto('item').values({ id }).execute(),
      ids: async () =>
        (await orm.selectFrom('item').select('id').orderBy('id').execute()).map(({ id }) => id),
      transaction(work, level?) {
        const builder = level ? orm.transaction().setIsolationLevel(level) : orm.transaction();
        return builder.execute((trx) => work(on(trx)));
      },
      destroy: () => orm.destroy(),
    });
    return on(new Kysely({ dialect: new (dialect === 'pg' ? PostgresDialect : MysqlDialect)({ pool }) }));
  },

  Drizzle(pool, dialect) {
    const item = dialect === 'pg' ? pgTable('item', { id: integer() }) : mysqlTable('item', { id: int() });
    const on = (orm) => ({
      insert: async (id) => await orm.insert(item).values({ id }),
      ids: async () => (await orm.select().from(item).orderBy(item.id)).map(({ id }) => id),
      transaction: (work, isolationLevel?) =>
        orm.transaction((trx) => work(on(trx)), isolationLevel && { isolationLevel }),
      destroy: () => orm.$client.end(),
    });
    return on(dialect === 'pg' ? drizzlePg(pool) : drizzleMysql(pool));
  },

  Knex: (pool, dialect) => onKnex(knex({ client: dialect === 'pg' ? 'pg' : 'mysql2', connectionPool: pool })),

  'Knex with a pool of its own'(pool, dialect) {
    const orm = knex({
      client: dialect === 'pg' ? 'pg' : 'mysql2',
      connection: {},
      pool: { min: 0, max: 3 },
    });
    orm.client.acquireRawConnection = () => (dialect === 'pg' ? pool.connect() : lent(pool));
    orm.client.validateConnection = () => true;
    return onKnex(orm);
  },

  async TypeORM(pool, dialect) {
    const on = (manager) => ({
      insert: (id) => manager.getRepository(Item).save({ id }),
      ids: async () => (await manager.find(Item, { order: { id: 'ASC' } })).map(({ id }) => id),
      transaction(work, level?) {
        const run = (inner) => work(on(inner));
        return level ? manager.transaction(level.toUpperCase(), run) : manager.transaction(run);
      },
      destroy: () => source.destroy(),
    });
    const source = await dataSourceOn(pool, dialect);
    return on(source.manager);
  },
};

const lent = async (pool) => (await pool.promise().getConnection()).connection;
