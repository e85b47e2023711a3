import { expect } from 'chai';
import { concat, defer } from 'rxjs';
import { EntitySchema } from 'typeorm';
import { classifyError, ImplicitCommitError, transactional } from '../../../lib';
import { causesOf } from '../../../lib/core/errors';
import { afterSpec } from '../../support/clean-up';
import { boom, deferred, failure, hang, ids, value, watch } from '../../support/observe';
import { dataSourceOn, ORMS } from './orms';
import { SERVERS } from './servers';

/** Drizzle keeps the error that it wraps as `cause`, and TypeORM copies its fields. */
const codesOf = (error) => causesOf(error).map((cause) => cause.code);

for (const { name, dialect, describe: describeOn, setUpWithCallbacks, committed, look } of SERVERS) {
  describeOn(`ORMs on db.pool for ${name}`, () => {
    for (const [title, create] of Object.entries(ORMS)) {
      describe(title, () => {
        async function setUp(max = 1) {
          const fixture = setUpWithCallbacks({ max });
          const orm = await create(fixture.db.pool, dialect);
          afterSpec('managers', async () => {
            await orm.destroy();
            expect(await value(fixture.scalar('select 1')), 'the pool outlives the ORM').to.equal(1);
          });
          return { ...fixture, orm };
        }

        it("has the database's errors classified", async () => {
          const { tm, orm } = await setUp();
          const insert = () => orm.insert(1);
          expect(classifyError(await failure(tm.run(insert, { readOnly: true })))).to.eql({
            kind: 'read-only',
          });
        });

        it('shares a transaction with db.query, unseen by others until the commit', async () => {
          const { tm, orm, insert } = await setUp();
          await tm.run(async () => {
            await value(insert(1));
            await orm.insert(2);
            await orm.transaction((trx) => trx.insert(3));
            await value(insert(4));
            expect(await orm.ids()).to.eql([1, 2, 3, 4]);
            expect(await committed()).to.eql([]);
          });
          expect(await committed()).to.eql([1, 2, 3, 4]);
        });

        it('loses even what it has committed when the subscriber leaves', async () => {
          const { tm, orm } = await setUp();
          const { reached, hang$ } = hang();
          const work = [() => orm.insert(1), () => orm.transaction((trx) => trx.insert(2))];
          const run = watch(concat(...work.map((step) => defer(step)), hang$).pipe(transactional(tm)));
          await reached;
          run.unsubscribe();
          await tm.drain();
          expect(await committed()).to.eql([]);
        });

        it('rolls back only its own part, among parallel ones and after a refused statement', async () => {
          const { tm, orm, insert } = await setUp();
          await tm.run(async () => {
            await value(insert(1));
            const outcomes = await Promise.allSettled([
              orm.transaction((trx) => trx.insert(2)),
              orm.transaction((trx) => trx.insert(3).then(() => trx.insert('x'))),
              orm.insert(4),
              orm.transaction((trx) => trx.insert(5).then(() => Promise.reject(boom))),
            ]);
            expect(outcomes.map(({ status }) => status === 'fulfilled')).to.eql([true, false, true, false]);
          });
          expect(await committed()).to.eql([1, 2, 4]);
        });

        it('keeps 20 concurrent transactions apart', async () => {
          const { tm, orm } = await setUp(title.includes('own') ? 20 : 2);
          await Promise.allSettled(
            ids(20).map((id) =>
              tm.run(async () => {
                await orm.insert(id);
                await orm.transaction((trx) => trx.insert(100 + id));
                if (id % 2) throw boom;
              }),
            ),
          );
          const even = ids(10).map((id) => id * 2);
          expect(await committed()).to.eql([...even, ...even.map((id) => 100 + id)]);
        });

        it('autocommits outside a transaction, and has real ones of its own there', async () => {
          const { orm, tm } = await setUp();
          await orm.insert(1);
          await orm.transaction(async (trx) => {
            await trx.insert(2);
            expect(await committed()).to.eql([1]);
          }, 'serializable');
          const undone = orm.transaction((trx) => trx.insert(3).then(() => Promise.reject(boom)));
          expect(await failure(undone)).to.equal(boom);
          await tm.run(() => orm.insert(4));
          expect(await committed()).to.eql([1, 2, 4]);
        });

        it('may ask for the isolation that it gets, and for none stricter', async () => {
          const { tm, orm } = await setUp();
          const strict = (id) => () => orm.transaction((trx) => trx.insert(id), 'serializable');
          await tm.run(strict(1), { isolation: 'SERIALIZABLE' });
          await tm.run(async () => {
            expect(codesOf(await failure(strict(2)()))).to.include('ILLEGAL_TRANSACTION_STATE');
            await orm.insert(3);
          });
          expect(await committed()).to.eql([1, 3]);
        });

        it('is refused once the transaction has ended', async () => {
          const { tm, orm } = await setUp();
          const ended = deferred();
          const { late } = await tm.run(() => ({ late: ended.promise.then(() => orm.insert(1)) }));
          ended.resolve();
          expect(codesOf(await failure(late))).to.include('TRANSACTION_CLOSED');
          expect(await committed()).to.eql([]);
        });

        if (title === 'Kysely') return;
        it('nests savepoints of its own in its transaction', async () => {
          const { tm, orm } = await setUp();
          await tm.run(() =>
            orm.transaction(async (trx) => {
              await trx.transaction((inner) => inner.insert(1));
              await failure(trx.transaction((inner) => inner.insert(2).then(() => Promise.reject(boom))));
              await trx.insert(3);
            }),
          );
          expect(await committed()).to.eql([1, 3]);
        });
      });
    }

    it('lets a TypeORM runner that is kept serve one transaction after another', async () => {
      const { db, tm } = setUpWithCallbacks({ max: 1 });
      const source = await dataSourceOn(db.pool, dialect);
      const { manager } = source.createQueryRunner();
      await manager.save('item', { id: 1 });
      await failure(tm.run(() => manager.save('item', { id: 2 }).then(() => Promise.reject(boom))));
      await tm.run(() => manager.save('item', { id: 3 }));
      await source.destroy();
      expect(await committed()).to.eql([1, 3]);
    });

    it('retries a conflict that TypeORM has wrapped', async () => {
      const { db, tm } = setUpWithCallbacks({ max: 1 });
      const source = await dataSourceOn(db.pool, dialect);
      const conflict =
        dialect === 'pg'
          ? "do $$ begin raise using errcode = '40001'; end $$"
          : "signal sqlstate '40001' set mysql_errno = 1020";
      const work = ({ attempt }) =>
        source.transaction(async (manager) => {
          await manager.save('item', { id: attempt });
          if (attempt === 1) await manager.query(conflict);
        });
      await tm.run(work, { retry: 1 });
      expect(await committed()).to.eql([2]);
    });

    it('lets TypeORM create tables, on MySQL only without a transaction', async () => {
      const { db } = setUpWithCallbacks({ max: 1 });
      afterSpec('data', () => look('drop table if exists made'));
      const entities = [new EntitySchema({ name: 'made', columns: { id: { type: 'int', primary: true } } })];
      const options = { entities, synchronize: true };
      if (dialect === 'mysql') {
        const error = await failure(dataSourceOn(db.pool, dialect, options));
        expect(error.driverError).to.be.instanceOf(ImplicitCommitError);
        await look('drop table made');
        options.migrationsTransactionMode = 'none';
      }
      await (await dataSourceOn(db.pool, dialect, options)).destroy();
      expect(await look('select * from made')).to.eql([]);
    });
  });
}
