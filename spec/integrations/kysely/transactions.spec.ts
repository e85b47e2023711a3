import { expect } from 'chai';
import { CamelCasePlugin, sql, Transaction } from 'kysely';
import { currentTransaction, TransactionTimeoutError } from '../../../lib';
import { boom, deferred, failure } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { add, faceOf, setUp } from './subject';

const fail = () => Promise.reject(boom);

onEachServer("Kysely's transactions", ({ committed, dialect, site, sql: { lock } }) => {
  describe('from transaction()', () => {
    it("give a handle of Kysely's own, with the instance's plugins and log", async () => {
      const logged: string[] = [];
      const { orm } = setUp(site(), { log: ({ query }) => logged.push(query.sql) });
      const select = (on) => sql`select 1 as my_one`.execute(on).then(({ rows }) => rows);
      await orm
        .withPlugin(new CamelCasePlugin())
        .transaction()
        .execute(async (trx) => {
          expect(trx instanceof Transaction && trx.isTransaction).to.equal(true);
          expect(await select(trx)).to.eql([{ myOne: 1 }]);
          expect(await trx.transaction().execute(select)).to.eql([{ myOne: 1 }]);
          expect(await select(trx.withoutPlugins())).to.eql([{ my_one: 1 }]);
        });
      expect(logged).to.eql(Array(3).fill('select 1 as my_one'));
    });

    it('keep a derived handle and its streams, also outside their scope', async () => {
      const { tm, orm } = setUp(site(1));
      const elsewhere = (trx) => async () => {
        await trx.transaction().execute((inner) => add(inner, 1));
        for await (const id of faceOf(trx).stream!()) await add(trx, id + 1);
        expect(await faceOf(trx).ids()).to.eql([1, 2]);
        return fail();
      };
      const work = (trx) => tm.run(elsewhere(trx.withoutPlugins()), { propagation: 'NOT_SUPPORTED' });
      expect(await failure(orm.transaction().execute(work))).to.equal(boom);
      expect(await committed()).to.eql([]);
    });

    it("let a savepoint use the handle while another of the handle's statements waits for it", async () => {
      const { orm } = setUp(site(1));
      const [isOpen, isWaiting] = [deferred(), deferred()];
      await orm.transaction().execute(async (trx) => {
        const inner = orm.transaction().execute(async () => {
          await add(trx, 1);
          isOpen.resolve();
          await isWaiting.promise;
          await add(trx, 2);
          return fail();
        });
        await isOpen.promise;
        await Promise.all([add(trx, 3), failure(inner), isWaiting.resolve()]);
      });
      expect(await committed()).to.eql([3]);
    });

    it('let a beforeCommit hook use the handle', async () => {
      const { orm } = setUp(site(1));
      await orm.transaction().execute(async (trx) => currentTransaction()!.beforeCommit(() => add(trx, 1)));
      expect(await committed()).to.eql([1]);
    });

    it('refuse a level that the server lacks', async () => {
      const { orm } = setUp(site());
      const error = await failure(orm.transaction().setIsolationLevel('snapshot').execute(fail));
      expect(error).to.have.property('code', 'UNSUPPORTED_TRANSACTION_OPTION');
    });
  });

  describe('from startTransaction()', () => {
    it('are ended by hand, and are not current', async () => {
      const { orm } = setUp(site());
      const [kept, undone] = [await orm.startTransaction().execute(), await orm.startTransaction().execute()];
      await add(kept, 1);
      await add(undone, 2);
      await add(orm, 3);
      expect(await committed()).to.eql([3]);
      await Promise.all([kept.commit().execute(), undone.rollback().execute()]);
      expect([kept.isCommitted, undone.isRolledBack]).to.eql([true, true]);
      await failure(add(kept, 4));
      expect(await committed()).to.eql([1, 3]);
    });

    it('have savepoints, and are one themselves in a scope or on a handle', async () => {
      const { tm, orm } = setUp(site(1));
      const work = async (on, id: number) => {
        const trx = await on.startTransaction().execute();
        await add(trx, id);
        const marked = await trx.savepoint('mark').execute();
        await add(marked, id + 10);
        await marked.rollbackToSavepoint('mark').execute();
        await marked.releaseSavepoint('mark').execute();
        await trx.commit().execute();
      };
      await work(orm, 1);
      await tm.run(() => work(orm, 2));
      await failure(tm.run(() => work(orm, 3).then(fail)));
      await failure(orm.transaction().execute((trx) => work(trx, 4).then(fail)));
      expect(await committed()).to.eql([1, 2]);
    });

    it('cannot be started on one another', async () => {
      const { orm } = setUp(site());
      const trx = await orm.startTransaction().execute();
      await add(trx, 1);
      expect(await failure((async () => trx.startTransaction().execute())())).to.be.instanceOf(Error);
      await trx.commit().execute();
      expect(await committed()).to.eql([1]);
    });

    it('can be read-only', async () => {
      const { tm, orm } = setUp(site());
      await tm.run(async () => {
        const trx = await orm.startTransaction().setAccessMode('read only').execute();
        expect(await failure(add(trx, 1))).to.match(/read.only/i);
        await trx.rollback().execute();
        await add(orm, 2);
      });
      expect(await committed()).to.eql([2]);
    });

    it("have the manager's default timeout", async () => {
      const { tm, orm } = setUp(site(), {}, { timeout: 300 });
      await faceOf(orm).ids();
      const trx = await orm.startTransaction().execute();
      await add(trx, 1);
      await tm.drain();
      expect(await failure(trx.commit().execute())).to.be.instanceOf(TransactionTimeoutError);
      await trx.rollback().execute();
      expect(await committed()).to.eql([]);
    });
  });

  describe('on an instance from connection()', () => {
    it('are current in their callback, for that instance too', async () => {
      const { orm } = setUp(site(1));
      await orm.connection().execute(async (reserved) => {
        const work = async (trx) => (await add(trx, 1), await add(reserved, 2), await add(orm, 3), fail());
        expect(await failure(reserved.transaction().execute(work))).to.equal(boom);
        await reserved.transaction().execute((trx) => add(trx, 4));
      });
      expect(await committed()).to.eql([4]);
    });

    it('run under its lock, and are refused once it has a setting that they would lack', async () => {
      const { orm } = setUp(site());
      await orm.connection().execute(async (reserved) => {
        await sql.raw(lock).execute(reserved);
        await reserved.transaction().execute((trx) => add(trx, 1));
        await sql
          .raw(dialect === 'pg' ? "set timezone = 'UTC'" : "set time_zone = '+00:00'")
          .execute(reserved);
        expect(await failure(reserved.transaction().execute((trx) => add(trx, 2)))).to.match(/session state/);
      });
      expect(await committed()).to.eql([1]);
    });
  });
});
