import { expect } from 'chai';
import { sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { knex } from 'knex';
import { IllegalTransactionStateError } from '../../../lib';
import { causesOf } from '../../../lib/core/errors';
import { TestTransaction } from '../../../lib/testing';
import { afterSpec } from '../../support/clean-up';
import { PG_PATHS, setUp } from '../../support/fixture';
import * as mysql from '../../support/mysql';
import { boom, failure, value } from '../../support/observe';
import { committed, look } from '../../support/server';
import { SERVERS } from './servers';

const add = (id: number) => `insert into item (id) values (${id})`;

const STATE = {
  pg: { set: "set work_mem = '7MB'", read: "select (current_setting('work_mem') = '7MB')::int as is_set" },
  mysql: { set: 'set foreign_key_checks = 0', read: 'select 1 - @@foreign_key_checks as is_set' },
};

for (const server of SERVERS) {
  const { set, read } = STATE[server.dialect];
  const isSet = async (target) => Number((await server.send(target, read))[0].is_set) === 1;

  const ROUTES = {
    'db.query': (db, text) => value(db.query(text)),
    'db.pool.query': (db, text) => db.pool.query(text),
    'use()': (db, text) => value(db.use((native) => native.query(text))),
    'a connection from db.pool': async (db, text) => (await server.connect(db.pool)).query(text),
  };

  server.describe(`a setting on ${server.name}`, () => {
    for (const [route, send] of Object.entries(ROUTES)) {
      for (const fails of [true, false]) {
        it(`by ${route} lasts for a transaction that ${fails ? 'fails' : 'commits'}, and no longer`, async () => {
          const { tm, db, pool } = server.setUp({ max: 1 });
          let wasSet;
          const work = tm.run(async () => {
            await send(db, `/* first */ ${set}`);
            wasSet = await isSet(db.pool);
            if (fails) throw boom;
          });
          await (fails ? failure(work) : work);
          expect([wasSet, await isSet(pool)]).to.eql([true, false]);
        });
      }
    }

    it('goes with the use() callback or the connection whose work it served', async () => {
      const { db, pool } = server.setUp({ max: 1 });
      expect(await value(db.use(async (native) => (await native.query(set), isSet(native))))).to.equal(true);
      expect(await isSet(pool)).to.equal(false);
      await failure(db.use((native) => native.query(set).then(() => Promise.reject(boom))));
      expect(await isSet(pool)).to.equal(false);
      const connection = await server.connect(db.pool);
      await connection.query(set);
      expect(await isSet(connection)).to.equal(true);
      connection.release();
      expect(await isSet(pool)).to.equal(false);
    });

    it('stays, as under the driver, if it is all that a borrower outside a transaction did', async () => {
      const { db } = server.setUp({ max: 1 });
      const connection = await server.connect(db.pool);
      await connection.query(set);
      connection.release();
      expect(await isSet(db.pool)).to.equal(true);
    });

    it('goes with a text that has other work in it', async () => {
      const { db, pool } = server.setUp({ max: 1, pool: { multipleStatements: true } });
      await failure(db.query(`${set}; select nonsense`));
      await value(db.query(`${set}; select 1`));
      expect(await isSet(pool)).to.equal(false);
    });

    it('costs no connection where there is none', async () => {
      const { tm, db } = server.setUp({ max: 1 });
      const harmless =
        server.dialect === 'pg'
          ? ["set local work_mem = '7MB'", 'create temp table t () on commit drop', "select '; set a = 1'"]
          : ["select 'a@b', @@version -- @c", 'select @unset', 'select sql_calc_found_rows 1'];
      const before = await server.send(db.pool, server.sql.id);
      await tm.run(async () => {
        for (const text of harmless) await value(db.query(text));
        if (server.dialect === 'pg')
          await value(db.query('select set_config($1, $2, $3)', ['a.b', 'c', true]));
      });
      expect(await server.send(db.pool, server.sql.id)).to.eql(before);
    });

    it("is not missed by its connection's statements in a transaction: they are refused", async () => {
      const { tm, db } = server.setUp({ max: 2 });
      const connection = await server.connect(db.pool);
      await connection.query(set);
      for (const text of [add(1), 'begin'])
        expect(await failure(tm.run(() => connection.query(text)))).to.be.instanceOf(
          IllegalTransactionStateError,
        );
      connection.release();
      expect(await server.committed()).to.eql([]);
    });

    it("outlives the connection's own transaction that made it, as under the driver", async () => {
      const { db, pool } = server.setUp({ max: 1 });
      for (const end of ['commit', 'rollback']) {
        const connection = await server.connect(db.pool);
        for (const text of ['begin', 'select 1', set, end]) await connection.query(text);
        expect(await isSet(connection)).to.equal(end === 'commit' || server.dialect === 'mysql');
        connection.release();
        expect(await isSet(pool)).to.equal(false);
      }
    });

    it('that is a lock lets its connection join a transaction, but cannot be released there', async () => {
      const { tm, db } = server.setUp({ max: 2 });
      const unlock =
        server.dialect === 'pg' ? 'select pg_advisory_unlock(77001)' : 'do release_lock(database())';
      const connection = await server.connect(db.pool);
      await connection.query(server.sql.lock);
      await tm.run(() => connection.query(add(1)));
      expect(await failure(tm.run(() => connection.query(unlock)))).to.be.instanceOf(
        IllegalTransactionStateError,
      );
      await connection.query(unlock);
      connection.release();
      expect(await server.committed()).to.eql([1]);
    });
  });

  server.describe(`an ORM's READ ONLY transaction inside another on ${server.name}`, () => {
    it('reads, refuses a write, and leaves the outer one writable', async () => {
      const { tm, db } = server.setUpWithCallbacks({ max: 1 });
      const orm = knex({ client: server.dialect === 'pg' ? 'pg' : 'mysql2', connectionPool: db.pool });
      const readOnly = (work) => orm.transaction(work, { readOnly: true });
      await tm.run(async () => {
        await orm('item').insert({ id: 1 });
        expect(await readOnly((trx) => trx('item').pluck('id'))).to.eql([1]);
        await orm('item').insert({ id: 2 });
        expect((await failure(readOnly((trx) => trx('item').insert({ id: 9 })))).message).to.match(
          /read.only/i,
        );
        await orm('item').insert({ id: 3 });
      });
      expect(await server.committed()).to.eql([1, 2, 3]);
    });
  });
}

describe("the settings of a PostgreSQL connection's own transaction", () => {
  it('outlive it, but for those that a savepoint undid', async () => {
    const client = await setUp().db.pool.connect();
    for (const text of [
      'begin',
      "set app.a = 'kept'; set app.b = 'kept'",
      'savepoint "outer"',
      'savepoint "inner"',
      "set app.a = 'undone'",
      'release "inner"',
      'rollback to savepoint "outer"',
      "select set_config('app.c', 'kept', false), set_config('app.d', 'kept', false)",
      'commit',
    ])
      await client.query(text);
    const { rows } = await client.query(
      "select distinct current_setting('app.' || unnest('{a,b,c,d}'::text[])) as value",
    );
    client.release();
    expect(rows).to.eql([{ value: 'kept' }]);
  });
});

mysql.describeMysql('a MySQL user variable', () => {
  for (const assignment of ['set @mine = 1', 'select @mine := 1', 'select 1 into @mine']) {
    it(`reaches no other borrower after ${assignment}`, async () => {
      const { tm, db, scalar } = mysql.setUp({ max: 1 });
      await tm.run(() => db.pool.query(assignment));
      expect(await value(scalar('select @mine'))).to.equal(null);
      await value(
        db.use(async (own) => [
          await own.query(assignment),
          await own.query('insert into item values (@mine)'),
        ]),
      );
      expect([await value(scalar('select @mine')), await mysql.committed()]).to.eql([null, [1]]);
    });
  }

  it('is refused, and not read as NULL, after the transaction that computed it', async () => {
    const connection = await mysql.setUp().db.pool.getConnection();
    for (const text of ['begin', 'select count(*) into @count from account', 'commit'])
      await connection.query(text);
    expect(await failure(connection.query('select @count'))).to.be.instanceOf(IllegalTransactionStateError);
  });
});

mysql.describeMysql(
  "a write that hides in a routine, in an ORM's READ ONLY transaction inside another,",
  () => {
    before(() =>
      mysql.look(`
      create function sly_write() returns int deterministic begin insert into item values (9); return 1; end;
      create procedure sly_call() insert into item values (9)`),
    );

    for (const text of ['select sly_write()', 'call sly_call()']) {
      it(`fails the COMMIT after ${text}`, async () => {
        const { tm, db, insert } = mysql.setUp({ max: 1 });
        const connection = await db.pool.getConnection();
        await tm.run(async () => {
          await connection.query('start transaction read only');
          await connection.query(text);
          expect((await failure(connection.commit())).message).to.include('READ ONLY');
          await value(insert(1));
        });
        expect(await mysql.committed()).to.eql([1]);
      });
    }
  },
);

describe("a local setting of an ORM's transaction inside another", () => {
  async function protectDocs() {
    const [{ schema }] = await look('select current_schema as schema');
    const role = `${schema}_app`;
    await look(`
      create role ${role}; grant usage on schema ${schema} to ${role};
      create table doc (tenant text); insert into doc values ('a'), ('b'); grant all on doc to ${role};
      alter table doc enable row level security;
      create policy own on doc using (tenant = current_setting('app.tenant') or current_setting('app.bypass', true) = 'on')`);
    afterSpec('data', () => look(`drop table doc; drop owned by ${role}; drop role ${role}`));
    return role;
  }

  for (const [path, setup] of Object.entries(PG_PATHS)) {
    it(`does not let row-level security be bypassed after it, ${path}`, async () => {
      const role = await protectDocs();
      const { tm, db } = setUp(setup);
      const orm = drizzle(db.pool);
      await tm.run(async () => {
        await db.pool.query(`set local role ${role}; set local app.tenant = 'a'`);
        const seen = await orm.transaction(async (trx) => {
          await trx.execute(sql`select set_config(${'app.bypass'}, ${'on'}, true)`);
          return (await trx.execute(sql`select * from doc`)).rowCount;
        });
        expect(seen).to.equal(2);
        await orm.execute(sql`delete from doc`);
      });
      expect(await look('select tenant from doc')).to.eql([{ tenant: 'b' }]);
    });
  }

  const READ = `select current_user, session_user, current_setting('app.a') as a, current_setting('timezone') as zone,
    current_setting('search_path') as path, current_setting('work_mem') as mem`;

  for (const texts of [
    ["set local app.a = 'inner'", 'set local "app"."a" to again'],
    ["select pg_catalog.set_config('app.a'::text, set_config('work_mem', '7MB', 't'), 1 = 1)"],
    ['set local role pg_monitor'],
    ['SET LOCAL SESSION AUTHORIZATION pg_monitor'],
    ["set local time zone 'Asia/Tokyo'; set local schema 'pg_catalog'"],
    ['savepoint own', "set local app.a = 'undone'", 'rollback to own', "set local app.a = 'inner'"],
  ]) {
    it(`ends with it: ${texts.join('; ')}`, async () => {
      const { tm, db } = setUp();
      const client = await db.pool.connect();
      await tm.run(async () => {
        await client.query("set local app.a = 'outer'");
        const { rows: before } = await client.query(READ);
        const [inside] = (
          await Promise.all(['begin', ...texts, READ, 'commit'].map((t) => client.query(t)))
        ).slice(-2);
        expect(inside.rows).not.to.eql(before);
        expect((await client.query(READ)).rows).to.eql(before);
      });
    });
  }

  it('ends with it under a test transaction too', async () => {
    const { db } = setUp();
    const transaction = new TestTransaction(db);
    await transaction.begin();
    await drizzle(db.pool).transaction((trx) => trx.execute(sql`set local work_mem = '7MB'`));
    const { rows } = await db.pool.query('show work_mem').finally(() => transaction.end());
    expect(rows).not.to.eql([{ work_mem: '7MB' }]);
  });

  for (const text of [
    "select set_config('app.' || 'a', 'b', true)",
    "do $$ begin set local app.a = 'b'; end $$",
  ]) {
    it(`is refused if its name cannot be read: ${text}`, async () => {
      const { tm, db } = setUp();
      const work = () =>
        drizzle(db.pool).transaction((trx) => trx.execute(sql`${sql.raw(add(1))}; ${sql.raw(text)}`));
      expect(causesOf(await failure(tm.run(work))).at(-1)).to.be.instanceOf(IllegalTransactionStateError);
      expect(await committed()).to.eql([]);
    });
  }
});
