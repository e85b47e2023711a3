import { expect } from 'chai';
import { EntitySchema, MigrationExecutor } from 'typeorm';
import { joinTypeOrm } from '../../../lib/integrations/typeorm';
import { boom, failure } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { dropLater, fail, joined, onStandIn, wallet } from './set-up';
import { Wallet } from './subject';

const Note = new EntitySchema({ name: 'note', columns: { id: { type: 'int', primary: true } } });

class AddNote1700000000000 {
  async up(runner) {
    await runner.manager.transaction((manager) => manager.save(Wallet, wallet(1)));
    await runner.query('create table note (id int primary key)');
  }

  async down(runner) {
    await runner.query('drop table note');
    await runner.manager.delete(Wallet, 1);
  }
}

class Fail1700000000001 {
  up = (runner) => runner.manager.save(Wallet, wallet(2)).then(fail);
  down = fail;
}

onEachServer("TypeORM's migrations and schema sync", (server) => {
  const { committed, look } = server;
  const hasNote = () => look('select 1 from note').then(Boolean, () => false);
  const migrations = [AddNote1700000000000];
  beforeEach(() => dropLater(server, 'note', 'migrations'));

  for (const requireTransaction of [false, true]) {
    const adapter = { requireTransaction };
    const also = requireTransaction ? ', also under requireTransaction' : '';

    it(`synchronize after the join${also}`, async () => {
      const { source } = await joined(server, { entities: [Wallet, Note], adapter, max: 1 });
      await source.synchronize();
      expect(await hasNote()).to.equal(true);
    });

    for (const transaction of ['all', 'each', 'none'] as const) {
      it(`run and are undone with transaction '${transaction}'${also}`, async () => {
        const { source } = await joined(server, { migrations, adapter, max: 1 });
        expect(await source.showMigrations()).to.equal(true);
        await source.runMigrations({ transaction });
        expect([await hasNote(), await committed()]).to.eql([true, [1]]);
        await source.undoLastMigration({ transaction });
        expect([await hasNote(), await committed()]).to.eql([false, []]);
      });
    }
  }

  it('roll back a migration that fails', async () => {
    const { source } = await joined(server, { migrations: [Fail1700000000001], logger: 'debug' });
    expect(await failure(source.runMigrations())).to.equal(boom);
    expect(await committed()).to.eql([]);
  });

  it('may send DDL in a callback transaction of their own', async () => {
    class Create1700000000002 {
      up = ({ manager }) => manager.transaction((inner) => inner.query('create table note (id int)'));
    }
    const { source } = await joined(server, { migrations: [Create1700000000002] });
    await source.runMigrations({ transaction: 'none' });
    expect(await hasNote()).to.equal(true);
  });

  it('run from a MigrationExecutor', async () => {
    const { source } = await joined(server, { migrations });
    await new MigrationExecutor(source).executePendingMigrations();
    expect([await hasNote(), await committed()]).to.eql([true, [1]]);
  });

  const AT_START = { synchronize: { entities: [Note] }, migrationsRun: { migrations } };
  for (const [option, options] of Object.entries(AT_START)) {
    it(`follow ${option} on db.pool, when the join comes before initialize()`, async () => {
      const { source, tm } = onStandIn(server, { [option]: true, ...options });
      await joinTypeOrm(source, tm).initialize();
      expect(await hasNote()).to.equal(true);
    });
  }
});
