import { expect } from 'chai';
import { noop } from 'rxjs';
import sinon from 'sinon';
import {
  BaseEntity,
  Entity,
  EntitySchema,
  PessimisticLockTransactionRequiredError,
  PrimaryColumn,
  Tree,
  TreeChildren,
  TreeParent,
} from 'typeorm';
import { currentTransaction, IllegalTransactionStateError, UnexpectedRollbackError } from '../../../lib';
import { boom, deferred, failure } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { dropLater, fail, FOR_UPDATE, joined, wallet } from './set-up';
import { Wallet } from './subject';

const id = { type: 'int', primary: true } as const;

class Shelf extends BaseEntity {
  declare id: number;
  declare books;
}

const LIBRARY = [
  Wallet,
  new EntitySchema({
    name: 'Shelf',
    target: Shelf,
    columns: { id, deleted: { type: Date, deleteDate: true, nullable: true } },
    relations: { books: { type: 'one-to-many', target: 'book', inverseSide: 'shelf', cascade: true } },
  } as never),
  new EntitySchema({
    name: 'book',
    columns: { id, pages: { type: 'int' } },
    relations: { shelf: { type: 'many-to-one', target: 'Shelf', lazy: true } },
  } as never),
];

class Folder {}
PrimaryColumn('int')(Folder.prototype, 'id');
TreeParent()(Folder.prototype, 'parent');
TreeChildren()(Folder.prototype, 'children');
Tree('materialized-path')(Folder);
Entity('folder')(Folder);

onEachServer("TypeORM's repositories", (server) => {
  const { committed, dialect, look } = server;
  const idsOf = async (table: string) =>
    (await look(`select id from ${table} order by id`)).map(({ id }) => id);
  const shelf = (id: number, pages: number | null = 1) => ({ id, books: [{ id, pages }] });

  function library(options = {}) {
    dropLater(server, 'book', 'shelf');
    return joined(server, { entities: LIBRARY, sync: true, ...options });
  }

  it('lock rows in a scope, also through a builder from before it, and refuse to outside one', async () => {
    const { tm, wallets } = await joined(server);
    await wallets.save(wallet(1));
    const builder = wallets.createQueryBuilder('w').setLock('pessimistic_write');
    await tm.run(async () => {
      await builder.getMany();
      expect(await look('select id from wallet for update skip locked')).to.eql([]);
    });
    const suspended = () => tm.run(() => builder.getMany(), { propagation: 'NOT_SUPPORTED' });
    for (const refused of [() => wallets.findOne(FOR_UPDATE), () => tm.run(suspended)])
      expect(await failure(refused())).to.be.instanceOf(PessimisticLockTransactionRequiredError);
  });

  it('cascade, remove and soft-remove in the scope itself', async () => {
    const { tm, source } = await library();
    const shelves = source.getRepository(Shelf);
    const inSavepoint = new Set();
    const note = () => void inSavepoint.add(currentTransaction().hasSavepoint);
    source.subscribers.push({
      afterInsert: note,
      afterRemove: note,
      afterSoftRemove: note,
      afterUpdate: note,
    });
    const work = async () => {
      await shelves.save([shelf(1), shelf(2)]);
      await source.manager.remove('book', { id: 1 });
      await shelves.softRemove({ id: 2 });
      await shelves.createQueryBuilder().useTransaction(true).delete().where({ id: 1 }).execute();
    };
    await failure(tm.run(() => work().then(fail)));
    expect(await idsOf('shelf')).to.eql([]);
    await tm.run(work);
    expect([await idsOf('shelf where deleted is not null'), await idsOf('book')]).to.eql([[2], [2]]);
    expect([...inSavepoint]).to.eql([false]);
  });

  it('save a cascade as a whole in no scope', async () => {
    const { source } = await library();
    await failure(source.manager.save(Shelf, shelf(1, null)));
    expect(await idsOf('shelf')).to.eql([]);
  });

  it('keep a transaction from committing half of a save() whose failure is caught', async () => {
    const { tm, source, runner } = await library();
    const half = (manager) => manager.save(Shelf, shelf(1, null)).catch(noop);
    const byHand = async (one = runner()) => {
      await one.startTransaction();
      await half(one.manager);
      await one.commitTransaction();
    };
    for (const caught of [() => tm.run(() => half(source.manager)), () => source.transaction(half), byHand])
      expect(await failure(caught())).to.be.instanceOf(UnexpectedRollbackError);
    await tm.run(async () => {
      await source.transaction((manager) => manager.save(Shelf, shelf(2, null))).catch(noop);
      await source.manager.save(Shelf, shelf(3));
    });
    expect(await idsOf('shelf')).to.eql([3]);
  });

  it('count the updates that are under way when the first of an array fails', async () => {
    const { tm, wallets } = await joined(server);
    await wallets.save([wallet(1), wallet(2)]);
    const caught = tm.run(() => wallets.save([wallet(1, null), wallet(2, 5)]).catch(noop));
    expect(await failure(caught)).to.be.instanceOf(UnexpectedRollbackError);
    expect(await server.balances()).to.eql([0, 0]);
  });

  it('keep a scope from committing a save() or a remove() whose listener fails after the write', async () => {
    const { tm, source, wallets } = await joined(server);
    await wallets.save(wallet(1));
    source.subscribers.push({ afterInsert: fail, afterRemove: fail });
    for (const write of [() => wallets.save(wallet(2)), () => wallets.remove(wallet(1))])
      expect(await failure(tm.run(() => write().catch(noop)))).to.be.instanceOf(UnexpectedRollbackError);
    await tm.run(() => wallets.save(wallet(3), { transaction: false }).catch(noop));
    expect(await committed()).to.eql([1, 3]);
  });

  it('keep a scope from committing half of a save() that it does not await', async () => {
    const { tm, source } = await library();
    const inserted = deferred();
    source.subscribers.push({
      afterQuery: ({ query }) => void (/^INSERT/.test(query) && inserted.resolve()),
    });
    let saving: Promise<unknown>;
    const work = () => ((saving = failure(source.manager.save(Shelf, shelf(1)))), inserted.promise);
    expect(await failure(tm.run(work))).to.be.instanceOf(IllegalTransactionStateError);
    await saving;
    expect(await idsOf('shelf')).to.eql([]);
  });

  it('let a scope go on after a save() that failed with nothing written in it', async () => {
    const { tm, source, wallets } = await joined(server);
    const apart = () => tm.run(() => wallets.save(wallet(9)), { propagation: 'REQUIRES_NEW' });
    source.subscribers.push({ beforeInsert: ({ entity }) => entity.id === 1 && apart().then(fail) });
    await tm.run(async () => {
      await failure(wallets.save(wallet(1)));
      if (dialect === 'mysql') await failure(wallets.save(wallet(2, null)));
      await wallets.save(wallet(3));
    });
    expect(await committed()).to.eql([3, 9]);
  });

  it('include ActiveRecord entities and lazy relations', async () => {
    const { tm, source } = await library({ max: 1 });
    const work = async () => {
      await Shelf.create(shelf(1) as Shelf).save();
      const load = (manager) => manager.findOneBy('book', { id: 1 });
      for (const book of [await load(source.manager), await source.transaction(load)])
        expect(await book.shelf).to.include({ id: 1 });
      return fail();
    };
    expect(await failure(tm.run(work))).to.equal(boom);
    expect(await idsOf('shelf')).to.eql([]);
  });

  it('include tree repositories', async () => {
    dropLater(server, 'folder');
    const { tm, source } = await joined(server, { entities: [Wallet, Folder], sync: true, max: 1 });
    const folders = source.getTreeRepository<{ id: number; parent? }>(Folder);
    const work = async () => {
      const parent = await folders.save({ id: 1 });
      await folders.save({ id: 2, parent });
      expect(await folders.countDescendants(parent)).to.equal(2);
      return fail();
    };
    expect(await failure(tm.run(work))).to.equal(boom);
    expect(await idsOf('folder')).to.eql([]);
  });

  it('include custom ones, and those of other entity managers', async () => {
    const { tm, source, wallets } = await joined(server, { max: 1 });
    const custom = wallets.extend({
      open(id: number) {
        return this.save(wallet(id));
      },
    });
    const work = async () => {
      await custom.open(1);
      await source.createEntityManager().transaction(async (manager) => {
        await manager.withRepository(custom).open(2);
        await custom.open(3);
      });
    };
    await failure(tm.run(() => work().then(fail)));
    expect(await committed()).to.eql([]);
    await work();
    expect(await committed()).to.eql([1, 2, 3]);
  });

  it("ask for the DataSource's isolationLevel in their transactions", async () => {
    const { tm, source } = await joined(server, { isolationLevel: 'SERIALIZABLE' });
    const level = async () => currentTransaction().isolation;
    expect(await source.transaction(level)).to.equal('SERIALIZABLE');
    expect(await source.transaction('READ COMMITTED', (inner) => inner.transaction(level))).to.equal(
      'READ_COMMITTED',
    );
    expect(await failure(tm.run(() => source.transaction(level)))).to.be.instanceOf(
      IllegalTransactionStateError,
    );
  });

  it('log statements, failures and slow statements', async () => {
    const logger = {
      logQuery: sinon.spy(),
      logQueryError: sinon.spy(),
      logQuerySlow: sinon.spy(),
      log: noop,
    };
    const { tm, source } = await joined(server, { logger, maxQueryExecutionTime: 1 });
    const slow = dialect === 'pg' ? 'select pg_sleep(0.02)' : 'select sleep(0.02)';
    await failure(tm.run(async () => (await source.query(slow), source.query('select nothing'))));
    expect(logger.logQuery.args.slice(-2).map(([sql]) => sql)).to.eql([slow, 'select nothing']);
    expect(logger.logQuerySlow.args.map(([, sql]) => sql)).to.include(slow);
    expect(logger.logQueryError.args.map(([, sql]) => sql)).to.eql(['select nothing']);
  });

  it("stream the rows of a query runner's own transaction", async () => {
    const one = (await joined(server, { max: 1 })).runner();
    await one.startTransaction();
    await one.manager.save(Wallet, wallet(1));
    const rows = [];
    for await (const row of await one.stream('select id from wallet')) rows.push(row);
    await one.rollbackTransaction();
    expect([rows, await committed()]).to.eql([[{ id: 1 }], []]);
  });
});
