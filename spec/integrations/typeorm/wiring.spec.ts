import { expect } from 'chai';
import { DataSource, PessimisticLockTransactionRequiredError } from 'typeorm';
import { currentTransaction, IllegalTransactionStateError } from '../../../lib';
import { MysqlAdapter } from '../../../lib/adapters/mysql';
import { PgAdapter } from '../../../lib/adapters/pg';
import { adapterOf, joinTypeOrm } from '../../../lib/integrations/typeorm';
import { TestTransaction } from '../../../lib/testing';
import { manage } from '../../support/clean-up';
import { boom, failure, value } from '../../support/observe';
import { adapterFor, onEachServer } from '../orm/fixture';
import { fail, FOR_UPDATE, joined, onStandIn, wallet } from './set-up';
import { dataSourceFor, Wallet } from './subject';

onEachServer('joinTypeOrm and adapterOf', (server) => {
  const { committed, dialect, site } = server;
  const Adapter = dialect === 'pg' ? PgAdapter : MysqlAdapter;
  const initialized = (options?) => dataSourceFor(site(), options).initialize();

  async function expectJoined(source: DataSource, tm) {
    const wallets = source.getRepository(Wallet);
    const work = async () => (await wallets.save(wallet(1)), await wallets.findOne(FOR_UPDATE), fail());
    expect(await failure(tm.run(work))).to.equal(boom);
    expect(await committed()).to.eql([]);
  }

  it("give one adapter, of the DataSource's kind and with its options", async () => {
    const source = await initialized({ poolSize: 3 });
    const db = adapterOf(source, { acquireTimeout: 1234 });
    expect(db).to.be.instanceOf(Adapter).and.include({ acquireTimeout: 1234 });
    expect(db.capacity.size).to.equal(3);
    expect([adapterOf(source), adapterOf(source, { acquireTimeout: 1234 })]).to.have.members([db, db]);
    expect(() => adapterOf(source, { requireTransaction: true })).to.throw(TypeError, 'other options');
    expect(JSON.stringify(await value(db.query('select 41 + 1 as answer')))).to.include('42');
  });

  it("take the type 'mysql' as they take 'mariadb'", async () => {
    const { source, tm } = await joined(server, { type: dialect === 'pg' ? 'postgres' : 'mysql' });
    await expectJoined(source, tm);
  });

  it('join a DataSource on db.pool, before or after initialize()', async () => {
    const early = onStandIn(server);
    await expectJoined(await joinTypeOrm(early.source, early.tm).initialize(), early.tm);
    const late = onStandIn(server);
    await expectJoined(joinTypeOrm(await late.source.initialize(), late.tm), late.tm);
    expect(adapterOf(late.source)).to.equal(late.db);
  });

  it("join an adapter that was made by hand on the DataSource's pool, until that pool is replaced", async () => {
    const source = await initialized();
    const { tm } = manage(new Adapter(source.driver['master'] ?? source.driver['pool']));
    await expectJoined(joinTypeOrm(source, tm), tm);
    await source.destroy();
    expect((await failure(source.initialize())).message).to.include('has made a new pool');
  });

  it('leave other DataSources alone', async () => {
    const { tm } = await joined(server);
    const wallets = (await initialized()).getRepository(Wallet);
    const error = await failure(
      tm.run(() => wallets.save(wallet(1)).then(() => wallets.findOne(FOR_UPDATE))),
    );
    expect(error).to.be.instanceOf(PessimisticLockTransactionRequiredError);
    expect(await committed()).to.eql([1]);
  });

  it('bring in a query runner that was made, but not used, before the join', async () => {
    const source = await initialized();
    const early = source.createQueryRunner();
    const { tm } = manage(adapterOf(source));
    joinTypeOrm(source, tm);
    await failure(tm.run(() => early.manager.save(Wallet, wallet(1)).then(fail)));
    await early.release();
    expect(await committed()).to.eql([]);
  });

  it('refuse in a scope a query runner that took its connection before the join', async () => {
    const source = await initialized();
    const [early, unused] = [source.createQueryRunner(), source.createQueryRunner()];
    const { logger } = source;
    await early.connect();
    const { tm } = manage(adapterOf(source));
    joinTypeOrm(source, tm);
    for (const write of [
      () => early.manager.insert(Wallet, wallet(1)),
      () => early.manager.transaction((manager) => manager.insert(Wallet, wallet(1))),
    ])
      expect((await failure(tm.run(write))).message).to.include('before joinTypeOrm()');
    await expectJoined(source, tm);
    await tm.run(() => unused.manager.save(Wallet, wallet(2)));
    await early.manager.save(Wallet, wallet(3));
    await Promise.all([early.release(), unused.release()]);
    expect(await committed()).to.eql([2, 3]);
    expect(source.logger).to.equal(logger);
  });

  it('follow the later of two managers', async () => {
    const { source, db, tm } = await joined(server);
    expect(joinTypeOrm(source, tm)).to.equal(source);
    joinTypeOrm(source, manage(db, { isolation: 'SERIALIZABLE' }).tm);
    expect(await source.transaction(async () => currentTransaction().isolation)).to.equal('SERIALIZABLE');
    await expectJoined(source, tm);
  });

  it('let destroy() close the pool, and go on after another initialize()', async () => {
    const { source, db, tm } = await joined(server, { adapter: { requireTransaction: true } });
    await expectJoined(source, tm);
    await source.destroy();
    expect((await failure(tm.run(() => value(db.query('select 1'))))).message).to.match(/pool/i);
    await failure(tm.run(() => source.query('select 1')));
    await source.initialize();
    expect(adapterOf(source)).to.equal(db);
    await expectJoined(source, tm);
  });

  it('refuse a statement outside a transaction under requireTransaction', async () => {
    const { source, wallets } = await joined(server, { adapter: { requireTransaction: true } });
    expect((await failure(wallets.insert(wallet(1)))).driverError).to.be.instanceOf(
      IllegalTransactionStateError,
    );
    await source.transaction(() => wallets.insert(wallet(2)));
    expect(await committed()).to.eql([2]);
  });

  it('read from a replica only outside a transaction', async () => {
    const { url } = site();
    const { source, db, tm, wallets, runner } = await joined(server, {
      url: undefined,
      max: 1,
      replication: { master: { url }, slaves: [{ url }] },
    });
    const reader = runner('slave');
    const connectionOf = async (target) => (await target.query(server.sql.id))[0].id;
    const primary = await connectionOf(source);
    expect(await connectionOf(reader)).not.to.equal(primary);
    expect(await tm.run(() => connectionOf(reader))).to.equal(primary);
    await reader.startTransaction();
    expect(await connectionOf(reader)).not.to.equal(primary);
    await reader.commitTransaction();
    await reader.release();

    const work = async () => (await wallets.save(wallet(1)), expect(await wallets.count()).to.equal(1));
    await failure(tm.run(() => work().then(fail)));
    const test = new TestTransaction(db);
    await test.begin();
    await work().finally(() => test.end());
    expect(await wallets.count()).to.equal(0);
  });

  it('refuse wiring that would not join, with the remedy', async () => {
    const { tm } = manage(adapterFor(site()));
    const own = await initialized();
    expect(() => joinTypeOrm(own, tm)).to.throw(TypeError, /another pool.*adapterOf\(dataSource\)/);
    adapterOf(own);
    expect(() => joinTypeOrm(own, tm)).to.throw(TypeError, 'another pool');
    expect(() => joinTypeOrm(onStandIn(server).source, tm)).to.throw(TypeError, 'another adapter');
    expect(() => joinTypeOrm(dataSourceFor(site()), tm)).to.throw(TypeError, 'not initialized');
    expect(() => adapterOf(dataSourceFor(site()))).to.throw(TypeError, 'Await dataSource.initialize()');
  });

  it('refuse arguments of another kind, and other databases', async () => {
    const source = await initialized();
    const { tm } = manage(adapterOf(source));
    const cockroach = new DataSource({ type: 'cockroachdb', timeTravelQueries: false });
    for (const call of [adapterOf, (given) => joinTypeOrm(given, tm)]) {
      for (const wrong of [undefined, source.manager])
        expect(() => call(wrong)).to.throw(TypeError, 'DataSource');
      expect(() => call(cockroach)).to.throw(TypeError, "Its type is 'cockroachdb'");
    }
    expect(() => joinTypeOrm(source, adapterOf(source) as never)).to.throw(
      TypeError,
      'ReactiveTransactionManager',
    );
  });

  it('refuse a TypeORM whose query runners are built differently', async () => {
    const source = await initialized();
    const Runner = source.driver.createQueryRunner('master').constructor as new (...args) => object;
    class Changed extends Runner {
      constructor(...args) {
        super(...args);
        Object.defineProperty(this, 'isTransactionActive', { value: false });
      }
    }
    source.driver.createQueryRunner = (mode) => new Changed(source.driver, mode) as never;
    expect(() => joinTypeOrm(source, manage(adapterOf(source)).tm)).to.throw(
      TypeError,
      'isTransactionActive',
    );
  });
});
