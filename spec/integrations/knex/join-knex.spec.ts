import { expect } from 'chai';
import knex from 'knex';
import { currentTransaction } from '../../../lib';
import { MysqlAdapter } from '../../../lib/adapters/mysql';
import { joinKnex } from '../../../lib/integrations/knex';
import { afterSpec, manage } from '../../support/clean-up';
import { SLEEP, sleepers, untilSleeping } from '../../support/mysql';
import { boom, failure } from '../../support/observe';
import { adapterFor, onEachServer, poolFor } from '../orm/fixture';
import { add, knexOn, setUp } from './subject';

onEachServer('joinKnex()', ({ committed, dialect, look, site }) => {
  it('returns the instance, and leaves another on the same pool as it is', async () => {
    const { db, tm, orm } = setUp(site());
    expect(joinKnex(orm, tm)).to.equal(orm);
    const other = knexOn(dialect, { connectionPool: db.pool });
    expect(await other.transaction(async () => currentTransaction())).to.equal(undefined);
  });

  it('follows the manager that it joined last', async () => {
    const { db, orm } = setUp(site());
    joinKnex(orm, manage(db, { name: 'later' }).tm);
    expect(await orm.transaction(async () => currentTransaction()!.name)).to.equal('later');
  });

  it('holds for a copy from withUserParams()', async () => {
    const { orm } = setUp(site(1));
    const work = async (trx) => {
      expect(trx.userParams).to.eql({ tenant: 7 });
      await add(trx, 1);
      await add(orm, 2);
      throw boom;
    };
    expect(await failure(orm.withUserParams({ tenant: 7 }).transaction(work))).to.equal(boom);
    expect(await committed()).to.eql([]);
  });

  it('has columnInfo() find the table', async () => {
    const { orm } = setUp(site());
    expect(await orm('wallet').columnInfo()).to.have.keys('id', 'balance');
  });

  it('leaves the pool open when Knex is destroyed', async () => {
    const { db, orm } = setUp(site());
    await orm.destroy();
    expect(await failure(orm.transaction((trx) => add(trx, 1)))).to.be.instanceOf(Error);
    await db.pool.query('insert into wallet values (2, 0)');
    expect(await committed()).to.eql([2]);
  });

  it('can be initialized again, but not on another pool', async () => {
    const { orm } = setUp(site());
    await orm.destroy();
    for (const config of [{ connectionPool: poolFor(site()) }, { connection: site().url }])
      expect(() => orm.initialize(config)).to.throw(TypeError, /another pool/);
    orm.initialize();
    expect(await orm('wallet').columnInfo()).to.have.keys('id', 'balance');
    await failure(orm.transaction(() => add(orm, 1).then(() => Promise.reject(boom))));
    expect(await committed()).to.eql([]);
  });

  if (dialect === 'mysql') {
    it("stops a statement after another Knex on the driver's pool has hidden the password", async () => {
      const pool = poolFor(site(1));
      await knexOn(dialect, { connectionPool: pool })('wallet');
      const db = new MysqlAdapter(pool as never);
      const { tm, reported } = manage(db);
      const orm = joinKnex(knexOn(dialect, { connectionPool: db.pool }), tm);
      const leaving = new AbortController();
      const running = failure(tm.run(async () => orm.raw(SLEEP), { signal: leaving.signal }));
      await untilSleeping();
      leaving.abort(boom);
      await running;
      await tm.drain();
      expect(reported).to.eql([]);
      expect(await sleepers()).to.eql([]);
    });

    it("takes db.pool in mysql2's callback style too", async () => {
      const db = adapterFor(site());
      const orm = joinKnex(knexOn(dialect, { connectionPool: db.pool.pool }), manage(db).tm);
      await orm.transaction(() => add(orm, 1));
      expect(await committed()).to.eql([1]);
    });
  }

  describe('refuses', () => {
    it('what is not Knex, or not a manager', async () => {
      const { tm, orm } = setUp(site());
      for (const other of [undefined, {}, knex])
        expect(() => joinKnex(other as never, tm)).to.throw(TypeError, /what knex\(\) returns/);
      expect(() => joinKnex(orm, {} as never)).to.throw(TypeError, /ReactiveTransactionManager/);
      expect(await failure(orm.transaction(async (trx) => joinKnex(trx, tm)))).to.match(
        /It is a transaction/,
      );
    });

    it("a pool of Knex's own, the driver's, and another adapter's", () => {
      const { tm } = setUp(site());
      for (const config of [{}, { connection: site().url }, { connectionPool: poolFor(site()) }])
        expect(() => joinKnex(knexOn(dialect, config), tm)).to.throw(/connectionPool: db\.pool/);
      expect(() => joinKnex(setUp(site()).orm, tm)).to.throw(/another adapter/);
    });

    it('other clients', () => {
      const { db, tm } = setUp(site());
      const sqlite = knex({ client: 'sqlite3', useNullAsDefault: true });
      expect(() => joinKnex(sqlite, tm)).to.throw(/sqlite3.*cannot use db\.pool/);
      const other = knexOn(dialect === 'pg' ? 'mysql' : 'pg', { connectionPool: db.pool });
      expect(() => joinKnex(other, tm)).to.throw(/for another server/);
    });

    it('settings that Knex would ignore', () => {
      expect(() => setUp(site(), { searchPath: ['tenant'] })).to.throw(/ignores searchPath/);
      expect(() => setUp(site(), { pool: { afterCreate: () => {} } })).to.throw(/ignores pool\.afterCreate/);
    });

    it('a version that has no connectionPool', () => {
      const { db, tm } = setUp(site());
      const orm = knexOn(dialect, { connectionPool: db.pool });
      orm.client.wrapNativePool = undefined;
      expect(() => joinKnex(orm, tm)).to.throw(/version of Knex/);
    });

    it('to cancel a statement at its timeout, and sends nothing', async () => {
      const { orm } = setUp(site());
      const cancelling = async (on) => add(on, 1).timeout(1000, { cancel: true });
      for (const work of [() => cancelling(orm), () => orm.transaction(cancelling)])
        expect(await failure(work())).to.have.property('code', 'UNSUPPORTED_TRANSACTION_OPTION');
      await add(orm, 2).timeout(10_000);
      expect(await committed()).to.eql([2]);
    });
  });

  describe('with knex.migrate', () => {
    function migrationsOf(...migrations: object[]) {
      afterSpec('data', () => look('drop table if exists migrated, knex_migrations, knex_migrations_lock'));
      const migrationSource = {
        getMigrations: async () => migrations,
        getMigrationName: (migration) => String(migrations.indexOf(migration)),
        getMigration: async (migration) => ({ down: async () => {}, ...migration }),
      };
      return { migrationSource };
    }

    it("goes up and down, with no limit from the manager's defaults", async () => {
      const { orm } = setUp(site(1), {}, { readOnly: true });
      const config = migrationsOf(
        {
          up: (on) => on.schema.createTable('migrated', (table) => table.integer('old')),
          down: (on) => on.schema.dropTable('migrated'),
        },
        { up: (on) => on.schema.alterTable('migrated', (table) => table.renameColumn('old', 'id')) },
        { up: (on) => on('migrated').insert({ id: 1 }) },
      );
      await orm.migrate.latest(config);
      expect(await look('select id from migrated')).to.eql([{ id: 1 }]);
      await orm.withUserParams({}).migrate.rollback(config, true);
      expect(await orm.schema.hasTable('migrated')).to.equal(false);
    });

    it('lets a migration begin a transaction of its own for DDL', async () => {
      const { orm } = setUp(site(1));
      const up = (on) =>
        on.transaction((trx) => trx.schema.createTable('migrated', (table) => table.integer('id')));
      await orm.migrate.latest(migrationsOf({ up, config: { transaction: false } }));
      expect(await look('select id from migrated')).to.eql([]);
    });

    it('rolls back a migration that fails', async () => {
      const { orm } = setUp(site(1), { log: { warn() {} } });
      const config = migrationsOf({ up: (on) => add(on, 1).then(() => Promise.reject(boom)) });
      expect(await failure(orm.migrate.latest(config))).to.equal(boom);
      expect(await committed()).to.eql([]);
    });
  });
});
