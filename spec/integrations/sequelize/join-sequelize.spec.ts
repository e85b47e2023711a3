import { expect } from 'chai';
import mysql2 from 'mysql2';
import pg from 'pg';
import { noop } from 'rxjs';
import { ConnectionError, type Options, Sequelize } from 'sequelize';
import { MysqlAdapter } from '../../../lib/adapters/mysql';
import { PgAdapter } from '../../../lib/adapters/pg';
import { joinSequelize } from '../../../lib/integrations/sequelize';
import { manage } from '../../support/clean-up';
import { failure, value } from '../../support/observe';
import { adapterFor, onEachServer, poolFor } from '../orm/fixture';
import { fail, open } from './fixture';
import { sequelizeFor } from './subject';

onEachServer('joinSequelize()', (server) => {
  const { committed, site } = server;
  const isPg = server.dialect === 'pg';
  const managerOf = () => manage(adapterFor(site())).tm;

  it('joins a Sequelize that has a dialectModule, and one that has been used', async () => {
    const sequelize = sequelizeFor(site(), { dialectModule: isPg ? pg : mysql2 });
    const { wallet } = sequelize.models;
    const earlier = await sequelize.transaction();
    await wallet.create({ id: 1 }, { transaction: earlier });
    const tm = managerOf();
    expect(joinSequelize(sequelize, tm)).to.equal(sequelize);
    await earlier.commit();
    await failure(tm.run(() => wallet.create({ id: 2 }).then(fail)));
    expect(await committed()).to.eql([1]);
  });

  it('takes a later manager of the same adapter, and refuses one of another', async () => {
    const { db, tm, sequelize } = open(server);
    joinSequelize(joinSequelize(sequelize, tm), manage(db, { readOnly: true }).tm);
    await failure(sequelize.transaction(() => sequelize.models.wallet.create({ id: 1 })));
    expect(await committed()).to.eql([]);
    expect(() => joinSequelize(sequelize, managerOf())).to.throw(TypeError, /another adapter/);
  });

  const REFUSED: [Options, RegExp][] = [
    [{ replication: { read: [{}], write: {} } }, /second Sequelize/],
    [{ hooks: { afterConnect: noop } }, /afterConnect, which would never run/],
    [{ dialectOptions: { ssl: {} } }, /ssl/],
    isPg
      ? [{ dialectOptions: { statement_timeout: 500 } }, /same statement_timeout/]
      : [{ dialectOptions: { multipleStatements: true } }, /multipleStatements/],
  ];
  for (const [options, message] of REFUSED) {
    it(`refuses ${JSON.stringify(options)}`, () => {
      expect(() => joinSequelize(sequelizeFor(site(), options), managerOf())).to.throw(TypeError, message);
    });
  }

  it('accepts an option that the pool has too', async () => {
    const option = isPg ? { statement_timeout: 5000 } : { multipleStatements: true };
    await open(server, { options: { dialectOptions: { ...option } }, pool: option }).add(1);
    expect(await committed()).to.eql([1]);
  });

  it('refuses wrong arguments, another database or dialect, and a version that lacks a member', () => {
    const tm = managerOf();
    const join = (sequelize) => () => joinSequelize(sequelize, tm);
    expect(join({})).to.throw(TypeError, /instance of Sequelize 6/);
    expect(() => joinSequelize(sequelizeFor(site()), {} as never)).to.throw(TypeError, /second argument/);
    const url = Object.assign(new URL(site().url), { pathname: '/other' }).href;
    expect(join(new Sequelize(url))).to.throw(TypeError, /\/other/);
    expect(join(new Sequelize({ dialect: 'mariadb', dialectModule: {} }))).to.throw(
      TypeError,
      /dialect 'mysql'/,
    );
    expect(join(new Sequelize({ dialect: 'sqlite', dialectModule: {} }))).to.throw(TypeError, /'sqlite'/);
    const lacking = sequelizeFor(site());
    lacking.connectionManager.destroyConnection = undefined;
    expect(join(lacking)).to.throw(TypeError, /lacks destroyConnection/);
  });

  it('works with requireTransaction, from its first statement', async () => {
    const Adapter = isPg ? PgAdapter : MysqlAdapter;
    const { tm } = manage(new Adapter(poolFor(site()), { requireTransaction: true }));
    const { wallet } = joinSequelize(sequelizeFor(site()), tm).models;
    expect((await failure(wallet.create({ id: 1 }))).message).to.match(/requireTransaction/);
    await tm.run(() => wallet.create({ id: 2 }));
    expect(await committed()).to.eql([2]);
  });

  it('refuses a connection hook that is added later', () => {
    expect(() => open(server).sequelize.beforeConnect(noop)).to.throw(TypeError, /would never run/);
  });

  it("lends a connection that is in the caller's transaction", async () => {
    const { tm, sequelize } = open(server, { max: 1 });
    const work = async () => {
      const connection = await sequelize.connectionManager.getConnection({ type: 'write' });
      await (isPg ? connection : connection.promise()).query('insert into wallet values (1, 0)');
      sequelize.connectionManager.releaseConnection(connection);
    };
    await failure(tm.run(() => work().then(fail)));
    expect(await committed()).to.eql([]);
    await work();
    expect(await committed()).to.eql([1]);
  });

  it("gives Sequelize's error for a user that the server turns away", async () => {
    const stranger = { ...site(), url: Object.assign(new URL(site().url), { username: 'stranger' }).href };
    const sequelize = joinSequelize(sequelizeFor(stranger), manage(adapterFor(stranger)).tm);
    expect(await failure(sequelize.authenticate())).to.be.instanceOf(ConnectionError);
  });

  it('takes no more work after close(), and leaves the pool open', async () => {
    const { db, tm, sequelize, add } = open(server);
    await add(1);
    await sequelize.close();
    for (const late of [() => add(2), () => tm.run(() => add(3)), () => sequelize.transaction()])
      expect((await failure(late())).message).to.match(/closed/);
    await value(db.query('insert into wallet values (4, 0)'));
    expect(await committed()).to.eql([1, 4]);
  });
});
