import { expect } from 'chai';
import { Kysely, MysqlDialect, PostgresDialect, SqliteDialect } from 'kysely';
import sinon from 'sinon';
import { currentTransaction } from '../../../lib';
import { joinKysely } from '../../../lib/integrations/kysely';
import { manage } from '../../support/clean-up';
import { boom, failure } from '../../support/observe';
import { adapterFor, onEachServer, poolFor } from '../orm/fixture';
import { add, dialectOn, setUp } from './subject';

const scopeIn = (orm) => orm.transaction().execute(async () => currentTransaction());

onEachServer('joinKysely()', ({ committed, dialect, site }) => {
  const kyselyOn = (pool, config?) => new Kysely({ dialect: dialectOn(dialect, pool, config) });
  const lazilyOn = (pool) => kyselyOn(async () => pool.pool ?? pool);

  it('returns the instance, and leaves the globals and another on the same pool as they are', async () => {
    const { freeze } = Object;
    const { db, tm, orm } = setUp(site());
    expect(joinKysely(orm, tm)).to.equal(orm);
    expect(Object.freeze).to.equal(freeze);
    expect(await scopeIn(kyselyOn(db.pool))).to.equal(undefined);
  });

  it('follows the manager that it joined last', async () => {
    const { db, orm } = setUp(site());
    const derived = orm.withoutPlugins();
    joinKysely(orm, manage(db, { name: 'later' }).tm);
    expect(await scopeIn(derived)).to.have.property('name', 'later');
  });

  it('takes an instance of a subclass', async () => {
    const { db, tm } = setUp(site());
    class Database extends Kysely<object> {}
    const orm = joinKysely(new Database({ dialect: dialectOn(dialect, db.pool) }), tm);
    expect(await scopeIn(orm)).to.have.property('isNew', true);
  });

  it('holds for the instances derived later, and refuses the transactions of an earlier one until it joins', async () => {
    const { db, tm } = setUp(site());
    const orm = kyselyOn(db.pool);
    const earlier = orm.withSchema('public');
    joinKysely(orm, tm);
    const plugin = { transformQuery: ({ node }) => node, transformResult: async ({ result }) => result };
    for (const derived of [orm.withSchema('public'), orm.withPlugin(plugin).withoutPlugins().withTables()])
      expect(await scopeIn(derived)).to.have.property('isNew', true);
    expect(await failure(scopeIn(earlier))).to.match(/derived before joinKysely/);
    expect(await scopeIn(joinKysely(earlier, tm))).to.have.property('isNew', true);
  });

  it('leaves the pool open when Kysely is destroyed', async () => {
    const { db, orm } = setUp(site());
    await add(orm, 1);
    await orm.destroy();
    expect(await failure(orm.transaction().execute((trx) => add(trx, 2)))).to.match(/destroyed/);
    await db.pool.query('insert into wallet values (3, 0)');
    expect(await committed()).to.eql([1, 3]);
  });

  it("takes away the means to stop a session by its id, which may be another's by then", async () => {
    const { db, tm } = setUp(site());
    const onCreateConnection = async (connection) =>
      (connection.cancelQuery = connection.killSession = () => {});
    const orm = joinKysely(kyselyOn(db.pool, { onCreateConnection }), tm);
    for (let count = 0; count < 2; count++) {
      const connection = await orm.getExecutor().provideConnection(async (given) => given);
      expect(connection).to.include({ cancelQuery: undefined, killSession: undefined });
    }
  });

  describe('with a function for the pool', () => {
    it('joins on first use', async () => {
      const { db, tm } = setUp(site());
      const orm = joinKysely(lazilyOn(db.pool), tm);
      const undone = orm.transaction().execute(() => add(orm, 1).then(() => Promise.reject(boom)));
      await Promise.all([failure(undone), add(orm, 2)]);
      expect(await committed()).to.eql([2]);
    });

    it('refuses each statement unsent if it gives another pool', async () => {
      const { tm } = setUp(site());
      const orm = joinKysely(lazilyOn(poolFor(site())), tm);
      expect(await failure(add(orm, 1))).to.match(/not on db\.pool/);
      expect(await failure(add(orm, 2))).to.match(/not on db\.pool/);
      expect(await failure(scopeIn(orm))).to.match(/not on db\.pool/);
      expect(await committed()).to.eql([]);
    });

    it('asks again after it has failed', async () => {
      const { db, tm } = setUp(site());
      const pool = sinon.stub().resolves(db.pool.pool ?? db.pool);
      pool.onFirstCall().rejects(boom);
      const orm = joinKysely(kyselyOn(pool), tm);
      expect(await failure(add(orm, 1))).to.equal(boom);
      await add(orm, 2);
      expect(await committed()).to.eql([2]);
    });
  });

  describe('refuses', () => {
    it('what is not Kysely, or not a manager', async () => {
      const { db, tm, orm } = setUp(site());
      for (const other of [undefined, {}, Kysely])
        expect(() => joinKysely(other as never, tm)).to.throw(TypeError, /a Kysely instance/);
      for (const instance of [orm, lazilyOn(db.pool)])
        expect(() => joinKysely(instance, {} as never)).to.throw(TypeError, /ReactiveTransactionManager/);
      const joining = orm.transaction().execute(async (trx) => joinKysely(trx, tm));
      expect(await failure(joining)).to.match(/It is a transaction/);
    });

    it("the driver's own pool without using it, and another adapter's", () => {
      const { tm } = setUp(site());
      const pool = poolFor(site());
      const connect = dialect === 'pg' ? sinon.spy(pool, 'connect') : sinon.spy(pool.pool, 'getConnection');
      expect(() => joinKysely(kyselyOn(pool), tm)).to.throw(/Dialect\(\{ pool: db\.pool/);
      expect(connect.callCount).to.equal(0);
      expect(() => joinKysely(kyselyOn(adapterFor(site()).pool), tm)).to.throw(/another adapter/);
    });

    it('a dialect that has a replica beside db.pool', () => {
      const { db, tm } = setUp(site());
      const [primary, replica] = [db.pool, poolFor(site())].map((pool) => dialectOn(dialect, pool));
      const createDriver = primary.createDriver.bind(primary);
      primary.createDriver = () => Object.assign(createDriver(), { replica: replica.createDriver() });
      expect(() => joinKysely(new Kysely({ dialect: primary }), tm)).to.throw(TypeError, /several pools/);
    });

    it('other dialects', () => {
      const { db, tm } = setUp(site());
      const sqlite = new Kysely({ dialect: new SqliteDialect({ database: () => Promise.reject(boom) }) });
      expect(() => joinKysely(sqlite, tm)).to.throw(/not on db\.pool/);
      const Other = dialect === 'pg' ? MysqlDialect : PostgresDialect;
      const other = new Kysely({ dialect: new Other({ pool: db.pool }) });
      expect(() => joinKysely(other, tm)).to.throw(/for another server/);
    });

    if (dialect === 'mysql') {
      it("db.pool in mysql2's promise style", () => {
        const { db, tm } = setUp(site());
        const orm = new Kysely({ dialect: new MysqlDialect({ pool: db.pool }) });
        expect(() => joinKysely(orm, tm)).to.throw(/promise style.*db\.pool\.pool/);
      });
    }

    it('a subclass whose transaction() it would replace', () => {
      const { db, tm } = setUp(site());
      class Strict extends Kysely<object> {
        transaction() {
          return super.transaction().setIsolationLevel('serializable');
        }
      }
      expect(() => joinKysely(new Strict({ dialect: dialectOn(dialect, db.pool) }), tm)).to.throw(
        /overrides/,
      );
    });

    it('a version whose settings it cannot read', () => {
      const { db, tm } = setUp(site());
      const orm = Object.assign(kyselyOn(db.pool), { connection: () => ({}) });
      expect(() => joinKysely(orm, tm)).to.throw(/version of Kysely/);
    });
  });
});
