import { createRequire } from 'node:module';
import { expect } from 'chai';
import { afterSpec } from '../../support/clean-up';
import { boom } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { add, setUp } from './subject';

const load = createRequire(__filename);

/** From version 0.29, it has an entry point of its own. */
const Migrator = load('kysely').Migrator ?? load('kysely/migration').Migrator;

onEachServer("Kysely's Migrator", ({ committed, dialect, look, site }) => {
  const createTable = (db) => db.schema.createTable('migrated').addColumn('id', 'integer').execute();
  const inTransaction = (db, work) => (db.isTransaction ? work(db) : db.transaction().execute(work));

  function migratorOf(migrations, options = {}) {
    afterSpec('data', () => look('drop table if exists migrated, kysely_migration, kysely_migration_lock'));
    const { orm } = setUp(site(1));
    return new Migrator({ db: orm, provider: { getMigrations: async () => migrations }, ...options });
  }

  it('goes up and down on one connection', async () => {
    const migrator = migratorOf({
      a: { up: createTable },
      b: {
        up: (db) => db.insertInto('migrated').values({ id: 1 }).execute(),
        down: (db) => db.deleteFrom('migrated').execute(),
      },
    });
    expect((await migrator.migrateToLatest()).error).to.equal(undefined);
    expect(await look('select id from migrated')).to.eql([{ id: 1 }]);
    expect((await migrator.migrateDown()).error).to.equal(undefined);
    expect(await look('select id from migrated')).to.eql([]);
  });

  it('lets a migration begin a transaction of its own for DDL', async () => {
    const up = (db) => inTransaction(db.withoutPlugins(), createTable);
    const migrator = migratorOf({ a: { up } }, { disableTransactions: dialect === 'pg' });
    expect((await migrator.migrateToLatest()).error).to.equal(undefined);
    expect(await look('select id from migrated')).to.eql([]);
  });

  it('rolls back a migration that fails', async () => {
    const up = (db) => inTransaction(db, (trx) => add(trx, 1).then(() => Promise.reject(boom)));
    expect((await migratorOf({ a: { up } }).migrateToLatest()).error).to.equal(boom);
    expect(await committed()).to.eql([]);
  });
});
