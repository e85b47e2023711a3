import { expect } from 'chai';
import { forkJoin } from 'rxjs';
import { startPostgres } from '../../../throwaway-servers/postgres';
import { XaConfigurationError } from '../../../lib/distributed/xa';
import { failure, value, values } from '../../support/observe';
import { account, instance, MIXED, setUp } from './fixture';
import { describeXa, postgresSite } from './sites';

async function expectRemedy(work, remedy: string) {
  expect(await failure(work))
    .to.be.instanceOf(XaConfigurationError)
    .with.property('message')
    .that.includes(remedy);
}

describeXa('xa.setup()', () => {
  for (const [title, layout] of MIXED) {
    describe(`with ${title}`, () => {
      const withoutLog = async () => {
        const world = await setUp(layout);
        await world.at[0].look('drop table rxtx_decision');
        return world;
      };

      it('can be run by many at once, and again without losing a row', async () => {
        const { xa, transfer, logged } = await withoutLog();
        await value(forkJoin([xa.setup(), xa.setup(), xa.setup(), xa.setup()]));
        await values(transfer(1));
        await value(xa.setup());
        expect(await logged()).to.have.length(1);
      });

      it('is named by the error of a transaction that finds no log, and that writes nothing', async () => {
        const { transfer, committed } = await withoutLog();
        await expectRemedy(transfer(1), 'xa.setup()');
        expect(await committed()).to.eql([[], []]);
      });

      it('needs no right to create tables once a migration has run xa.ddl', async () => {
        const { xa, at, committed } = await withoutLog();
        const readsOnly = at[0].kind === 'pg' ? [] : [`select on ${at[0].database.schema}.*`];
        await expectRemedy(
          (await instance(layout, { urls: [await account(at[0], ...readsOnly)] })).xa.setup(),
          'xa.ddl',
        );
        await at[0].look(xa.ddl);
        const modest = await instance(layout, {
          urls: [await account(at[0], 'select, insert, update, delete on rxtx_decision')],
        });
        await value(modest.xa.setup());
        await values(modest.transfer(1));
        expect(await value(modest.xa.recover())).to.deep.include({ failures: [], pruned: 1 });
        expect(await committed()).to.eql([[1], [1]]);
      });

      it('names a missing privilege on the log, as a transaction does', async () => {
        const { at, committed } = await setUp(layout);
        for (const privileges of [
          'insert, update, delete',
          'select, update, delete',
          'select, insert, delete',
          'select, insert, update',
        ]) {
          const { xa, transfer } = await instance(layout, {
            urls: [await account(at[0], `${privileges} on rxtx_decision`)],
          });
          await expectRemedy(xa.setup(), 'GRANT SELECT, INSERT, UPDATE, DELETE');
          if (!privileges.includes('insert'))
            await expectRemedy(transfer(1), 'GRANT SELECT, INSERT, UPDATE, DELETE');
        }
        expect(await committed()).to.eql([[], []]);
      });

      it('refuses a table that has no unique key, would not last, or is not the log', async () => {
        const { xa, at, logged } = await withoutLog();
        await at[0].look(xa.ddl.replace('PRIMARY KEY', ''));
        await expectRemedy(xa.setup(), 'primary key');
        expect(await logged()).to.eql([]);
        await at[0].look(
          `alter table rxtx_decision ${at[0].kind === 'pg' ? 'set unlogged' : 'engine = MyISAM'}`,
        );
        await expectRemedy(xa.setup(), 'ALTER TABLE');
        await expectRemedy(
          (await instance(layout, { options: { table: 'item' } })).xa.setup(),
          'the table option',
        );
      });
    });
  }

  it('warns of the settings that a power cut would defeat', async () => {
    const { xa, at } = await setUp(['pg', 'mysql']);
    const [[fsync]] = await at[0].look('show fsync');
    const [[flush]] = await at[1].look('select @@innodb_flush_log_at_trx_commit');
    const text = (await value(xa.setup())).warnings.join();
    expect(text.includes('"a" has fsync off')).to.equal(fsync === 'off');
    expect(text.includes(`"b" has innodb_flush_log_at_trx_commit = ${flush}`)).to.equal(flush !== 1);
  });

  describe('where max_prepared_transactions is 0', () => {
    let site;
    before(async function () {
      if (process.env.DATABASE_URL) this.skip();
      this.timeout(60_000);
      site = postgresSite(await startPostgres('max_prepared_transactions=0'));
      await site.look('create table item (id int primary key)');
    });
    after(() => site?.close().then(site.database.stop));

    it('names the setting, as a transaction does that then rolls back', async () => {
      const { committed } = await setUp(['mysql']);
      const { xa, transfer } = await instance(['mysql', site]);
      await expectRemedy(xa.setup(), 'max_prepared_transactions = 0. Set it');
      await expectRemedy(transfer(1), 'max_prepared_transactions = 0. Set it');
      expect([await committed(), await site.look('select * from item')]).to.eql([[[]], []]);
    });

    it('accepts the server as the log, which is never prepared', async () => {
      const { transfer, committed } = await setUp([site, 'mysql']);
      await values(transfer(1));
      expect(await committed()).to.eql([[1], [1]]);
    });
  });

  it('is not needed to hear that a server has no room for another prepared transaction', async () => {
    const { at, transfer } = await setUp(['mysql', 'pg2']);
    const [[slots]] = await at[1].look('show max_prepared_transactions');
    const gids = Array.from({ length: Number(slots) }, (_, index) => `'filler ${index}'`);
    for (const gid of gids) await at[1].look(`begin; prepare transaction ${gid}`);
    await expectRemedy(transfer(1), 'Raise it').finally(() =>
      Promise.all(gids.map((gid) => at[1].resolve(gid, 'rollback'))),
    );
  });
});
