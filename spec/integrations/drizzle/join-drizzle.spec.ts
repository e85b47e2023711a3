import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { expect } from 'chai';
import { sql } from 'drizzle-orm';
import { migrate as migrateMysql } from 'drizzle-orm/mysql2/migrator';
import { drizzle as onPg } from 'drizzle-orm/node-postgres';
import { migrate as migratePg } from 'drizzle-orm/node-postgres/migrator';
import { drizzle as onPgProxy } from 'drizzle-orm/pg-proxy';
import { drizzle as onSqlite } from 'drizzle-orm/sqlite-proxy';
import { currentTransaction } from '../../../lib';
import { joinDrizzle } from '../../../lib/integrations/drizzle';
import { afterSpec, manage } from '../../support/clean-up';
import { boom, failure } from '../../support/observe';
import { adapterFor, onEachServer, poolFor } from '../orm/fixture';
import { drizzleOn, SCHEMAS, setUp } from './subject';

const fail = () => Promise.reject(boom);

onEachServer('joinDrizzle()', (server) => {
  const { committed, dialect, look, site } = server;
  const { wallet } = SCHEMAS[dialect];

  it('returns the instance, and leaves another on the same pool as it is', async () => {
    const { db, tm, orm } = setUp(site());
    expect(joinDrizzle(orm, tm)).to.equal(orm);
    expect(await drizzleOn(dialect, db.pool).transaction(async () => currentTransaction())).to.equal(
      undefined,
    );
  });

  it('follows the manager that it joined last', async () => {
    const { db, orm } = setUp(site());
    joinDrizzle(orm, manage(db, { name: 'later' }).tm);
    expect(await orm.transaction(async () => currentTransaction()!.name)).to.equal('later');
  });

  it('runs what was built or prepared earlier in the transaction of the code that executes it', async () => {
    const db = adapterFor(site());
    const { tm } = manage(db);
    const orm = drizzleOn(dialect, db.pool);
    const prepared = orm
      .insert(wallet)
      .values({ id: sql.placeholder('id'), balance: 0 })
      .prepare('add');
    const built = orm.insert(wallet).values({ id: 2, balance: 0 });
    joinDrizzle(orm, tm);
    await failure(orm.transaction(async () => (await prepared.execute({ id: 1 }), await built, fail())));
    expect(await committed()).to.eql([]);
    await tm.run(() => prepared.execute({ id: 3 }));
    await tm.run((tx) => (tx.setRollbackOnly(), built));
    expect(await committed()).to.eql([3]);
  });

  describe('refuses', () => {
    it('what is not Drizzle, or not a manager', () => {
      const { tm, orm } = setUp(site());
      for (const other of [undefined, {}, { session: {} }])
        expect(() => joinDrizzle(other as never, tm)).to.throw(TypeError, /what drizzle\(\) returns/);
      expect(() => joinDrizzle(orm, {} as never)).to.throw(TypeError, /ReactiveTransactionManager/);
    });

    it("the driver's own pool, and another adapter's", () => {
      const { tm } = setUp(site());
      expect(() => joinDrizzle(drizzleOn(dialect, poolFor(site())), tm)).to.throw(/drizzle\(db\.pool\)/);
      expect(() => joinDrizzle(setUp(site()).orm, tm)).to.throw(/another adapter/);
    });

    it('other drivers', () => {
      const { tm } = setUp(site());
      for (const drizzle of [onSqlite, onPgProxy])
        expect(() => joinDrizzle(drizzle(fail), tm)).to.throw(/cannot use db\.pool/);
    });

    if (dialect === 'mysql') {
      it("the other server's driver", () => {
        const { db, tm } = setUp(site());
        expect(() => joinDrizzle(onPg(db.pool), tm)).to.throw(/drizzle-orm\/mysql2/);
      });
    }

    it('a version that lacks what it needs', () => {
      const { db, tm } = setUp(site());
      const orm = drizzleOn(dialect, db.pool);
      orm.session.prepareQuery = undefined;
      expect(() => joinDrizzle(orm, tm)).to.throw(/version of drizzle-orm/);
    });
  });

  describe('with migrate()', () => {
    async function migrate(orm, ...statements: string[]) {
      const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'drizzle-'));
      afterSpec('data', () => fs.rmSync(folder, { recursive: true }));
      afterSpec('data', () => look('drop table if exists migrated, drizzle_log'));
      const journal = { entries: [{ tag: 'first', when: 1, breakpoints: true }] };
      fs.mkdirSync(path.join(folder, 'meta'));
      fs.writeFileSync(path.join(folder, 'meta/_journal.json'), JSON.stringify(journal));
      fs.writeFileSync(path.join(folder, 'first.sql'), statements.join('--> statement-breakpoint'));
      const [{ name }] = dialect === 'pg' ? await look('select current_schema() as name') : [{}];
      const config = { migrationsFolder: folder, migrationsTable: 'drizzle_log', migrationsSchema: name };
      return (dialect === 'pg' ? migratePg : migrateMysql)(orm, config);
    }

    it("runs DDL, with no limit from the manager's defaults", async () => {
      const { orm } = setUp(site(1), {}, { readOnly: true });
      await migrate(orm, 'create table migrated (id int)', 'insert into migrated values (1)');
      expect(await look('select id from migrated')).to.eql([{ id: 1 }]);
      expect(await look('select id from drizzle_log')).to.have.length(1);
    });

    it('rolls back a migration that fails', async () => {
      const { orm } = setUp(site(1));
      const insert = 'insert into wallet values (1, 0)';
      expect(await failure(migrate(orm, insert, insert))).to.match(/insert into wallet|duplicate/i);
      expect(await committed()).to.eql([]);
      expect(await look('select id from drizzle_log')).to.eql([]);
    });
  });
});
