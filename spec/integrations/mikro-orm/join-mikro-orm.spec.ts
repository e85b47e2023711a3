import { EntitySchema } from '@mikro-orm/core';
import { Migration, Migrator } from '@mikro-orm/migrations';
import { MikroORM as MySqlOrm } from '@mikro-orm/mysql';
import { expect } from 'chai';
import { types } from 'pg';
import { joinMikroOrm } from '../../../lib/integrations/mikro-orm';
import { afterSpec, manage } from '../../support/clean-up';
import { boom, failure, value } from '../../support/observe';
import { adapterFor, SAMPLE } from '../orm/fixture';
import { describeLibrary } from './library';
import { defineEntities, init, IS_VERSION_7 } from './subject';

const fail = () => Promise.reject(boom);

describeLibrary('joinMikroOrm', ({ balances, committed, dialect, look, site }, open) => {
  const isPg = dialect === 'pg';
  const unjoined = async (options = {}, Orm?) => {
    const entities = defineEntities();
    return { ...entities, orm: await init(site(), { entities: Object.values(entities), ...options }, Orm) };
  };

  it('refuses what is no ORM or no manager, another database, and another adapter', async () => {
    const { orm, tm, db } = await open();
    expect(() => joinMikroOrm(orm.em, tm)).to.throw(TypeError, 'MikroORM instance');
    expect(() => joinMikroOrm(orm, db as never)).to.throw(TypeError, 'ReactiveTransactionManager');
    expect(() => joinMikroOrm(orm, manage(adapterFor(site())).tm)).to.throw(TypeError, 'another adapter');
    const other = await unjoined({ dbName: 'other', connect: false });
    expect(() => joinMikroOrm(other.orm, tm)).to.throw(TypeError, /set up for .*other/);
    expect(joinMikroOrm(orm, manage(db).tm)).to.equal(orm);
  });

  it("refuses settings that the manager's connections lack", async () => {
    const { tm } = manage(adapterFor(site()));
    const timeout = { statement_timeout: 5000 };
    const setting = isPg
      ? { driverOptions: IS_VERSION_7 ? timeout : { connection: timeout } }
      : { multipleStatements: true };
    const hook = IS_VERSION_7
      ? { onCreateConnection: async () => undefined }
      : { pool: { min: 0, afterCreate: (connection, done) => done(null, connection) } };
    for (const options of [setting, hook]) {
      const { orm } = await unjoined(options);
      expect(() => joinMikroOrm(orm, tm)).to.throw(TypeError, "manager's pool");
    }
  });

  it('joins version 6 that was given db.pool, and refuses version 7 with a dialect', async () => {
    const db = adapterFor(site());
    const { tm } = manage(db);
    if (IS_VERSION_7) {
      const dialect = await (await unjoined()).orm.em.getConnection().createKyselyDialect({});
      const { orm } = await unjoined({ driverOptions: new dialect.constructor({ pool: db.pool }) });
      expect(() => joinMikroOrm(orm, tm)).to.throw(TypeError, 'with no db.pool');
    } else {
      const { orm, Wallet } = await unjoined({ driverOptions: { connectionPool: db.pool } });
      joinMikroOrm(orm, tm);
      expect(await failure(tm.run(() => orm.em.nativeDelete(Wallet, 1).then(fail)))).to.equal(boom);
    }
    expect(await committed()).to.eql([1]);
  });

  it('joins older repositories, refuses older forks, and leaves other instances alone', async () => {
    const { tm } = manage(adapterFor(site()));
    const [{ orm, Wallet }, other] = [await unjoined(), await unjoined()];
    const [repository, fork] = [orm.em.getRepository(Wallet), orm.em.fork()];
    joinMikroOrm(orm, tm);
    await tm.run(async () => (await repository.findOne(1)).balance++);
    for (const use of [() => fork.findOne(Wallet, 1), () => fork.create(Wallet, { id: 3, balance: 3 })])
      expect(await failure(tm.run(use))).to.have.property('code', 'ILLEGAL_TRANSACTION_STATE');
    await failure(tm.run(() => other.orm.em.fork().insert(other.Wallet, { id: 2, balance: 2 }).then(fail)));
    expect(await balances()).to.eql([101, 2]);
  });

  it('joins a Knex or Kysely that is older than the call', async () => {
    const { tm } = manage(adapterFor(site()));
    const { orm } = await unjoined();
    await orm.connect();
    const builder = IS_VERSION_7 ? orm.em.getKysely() : orm.em.getKnex();
    const insert = (row) =>
      IS_VERSION_7 ? builder.insertInto('wallet').values(row).execute() : builder('wallet').insert(row);
    joinMikroOrm(orm, tm);
    expect(await failure(tm.run(() => insert({ id: 2, balance: 2 }).then(fail)))).to.equal(boom);
    await insert({ id: 3, balance: 3 });
    expect(await balances()).to.eql([100, 3]);
  });

  it('joins its Knex or Kysely, and asks no replica in a transaction', async () => {
    const { tm, orm, em } = await open({ replicas: [{ name: 'replica' }] });
    await orm.connect();
    const row = { id: 2, balance: 0 };
    const work = async () => {
      await (IS_VERSION_7
        ? em.getKysely().insertInto('wallet').values(row).execute()
        : em.getKnex()('wallet').insert(row));
      expect(await em.getConnection('read').execute('select id from wallet')).to.have.length(2);
      throw boom;
    };
    expect(await failure(tm.run(work))).to.equal(boom);
    expect(em.getConnection('read')).not.to.equal(em.getConnection('write'));
    expect(await committed()).to.eql([1]);
  });

  it("gives its own values on a pool with other settings, and leaves that pool's as they are", async () => {
    const odd = isPg
      ? {
          types: {
            getTypeParser: (oid, format) => (oid === 3802 ? () => 'odd' : types.getTypeParser(oid, format)),
          },
        }
      : {
          timezone: '-07:00',
          decimalNumbers: true,
          typeCast: (field, next) => (field.name === 'data' ? (field.string(), 'odd') : next()),
        };
    const zone = isPg ? {} : { timezone: '+05:00', forceUtcTimezone: false };
    for (const Orm of isPg ? [undefined] : [undefined, MySqlOrm]) {
      const [alone, { orm, Sample }] = [await unjoined(zone, Orm), await unjoined(zone, Orm)];
      const db = adapterFor(site(), odd);
      const { tm } = manage(db);
      joinMikroOrm(orm, tm);
      await tm.run(() => void orm.em.create(Sample, { ...SAMPLE, big: BigInt(SAMPLE.big) }));
      const read = await tm.run(() => orm.em.findOne(Sample, 1));
      expect({ ...read }).to.eql({ ...(await alone.orm.em.fork().findOne(alone.Sample, 1)) });
      expect(read).to.deep.include({ at: SAMPLE.at, price: SAMPLE.price });
      const where = IS_VERSION_7
        ? orm.em.getKysely().selectFrom('sample').select('id').where('at', '=', SAMPLE.at).execute()
        : orm.em.getKnex()('sample').select('id').where('at', SAMPLE.at);
      expect(await where).to.eql([{ id: 1 }]);
      expect(JSON.stringify(await value(db.query('select data from sample')))).to.include('odd');
      await look('delete from sample');
    }
  });

  it('creates a schema and migrates, also where a transaction is required', async () => {
    afterSpec('data', () => look('drop table if exists made, migrated, mikro_orm_migrations'));
    const schema = isPg ? (await look('select current_schema() as name'))[0].name : undefined;
    const Made = new EntitySchema({ name: 'Made', properties: { id: { type: 'integer', primary: true } } });
    class First extends Migration {
      override async up() {
        await this.getEntityManager().insert(Made, { id: 1 });
        this.addSql('create table migrated (id int primary key)');
        this.addSql('insert into migrated values (1)');
      }
    }
    const migrations = {
      migrationsList: [{ name: 'First', class: First }],
      snapshot: false,
      silent: true,
      disableForeignKeys: false,
    };
    const orm = await init(site(), {
      entities: [Made],
      logger: () => undefined,
      schema,
      extensions: [Migrator],
      migrations,
    });
    const db = Object.assign(adapterFor(site()), { requireTransaction: true });
    joinMikroOrm(orm, manage(db).tm);
    await (IS_VERSION_7 ? orm.schema.create() : orm.schema.createSchema());
    await orm.migrator.up();
    expect(await orm.isConnected()).to.equal(true);
    expect(await look('select id from made join migrated using (id)')).to.eql([{ id: 1 }]);
    await failure(orm.em.fork().count(Made));
  });

  it("is still joined after a reconnection, and leaves the manager's pool open when it closes", async () => {
    const { db, tm, orm, em, Wallet } = await open();
    await orm.reconnect({ clientUrl: site().url });
    expect(await failure(tm.run(() => em.nativeDelete(Wallet, 1).then(fail)))).to.equal(boom);
    await orm.close();
    await tm.run(() => value(db.query('update wallet set balance = 1')));
    expect(await balances()).to.eql([1]);
  });
});
