import { expect } from 'chai';
import { DatabaseError } from 'sequelize';
import { UnexpectedRollbackError } from '../../../lib';
import { XaAdapter } from '../../../lib/distributed/xa';
import { joinSequelize } from '../../../lib/integrations/sequelize';
import { afterSpec, manage } from '../../support/clean-up';
import { boom, failure, value } from '../../support/observe';
import { adapterFor, onEachServer, ORM_SERVERS } from '../orm/fixture';
import { dropLater, fail, open } from './fixture';

const loseRace = ({ look }, wallet) =>
  wallet.beforeCreate(async ({ id }) => void (id === 1 && (await look('insert into wallet values (1, 7)'))));
const outcomeOf = ([row, isCreated]) => [row.get('balance'), isCreated];

onEachServer("Sequelize's findOrCreate()", (server) => {
  const { committed } = server;

  it('is atomic with its hooks, in a scope and in none', async () => {
    const { tm, wallet, add } = open(server, { max: 1 });
    wallet.afterCreate(
      async ({ id }) => void (id < 10 && (await add(id + 10)) && id === 1 && (await fail())),
    );
    expect(await failure(wallet.findOrCreate({ where: { id: 1 } }))).to.equal(boom);
    await failure(tm.run(() => wallet.findOrCreate({ where: { id: 2 } }).then(fail)));
    expect(outcomeOf(await wallet.unscoped().findOrCreate({ where: { id: 3 } }))).to.eql([0, true]);
    expect(outcomeOf(await tm.run(() => wallet.findOrCreate({ where: { id: 3 } })))).to.eql([0, false]);
    expect(await committed()).to.eql([3, 13]);
  });

  it('keeps a scope from committing its row if a hook fails and the error is caught', async () => {
    const { tm, sequelize, wallet, add } = open(server);
    wallet.beforeCreate(({ id }) => (id === 3 ? fail() : undefined));
    wallet.afterCreate(({ id }) => (id < 3 ? fail() : undefined));
    const create = (id: number) => wallet.findOrCreate({ where: { id } });
    expect(await failure(tm.run(() => failure(create(1))))).to.be.instanceOf(UnexpectedRollbackError);
    await tm.run(async () => {
      await failure(sequelize.transaction(() => create(2)));
      await failure(create(3));
      await add(4);
      await failure(wallet.findOrCreate({ where: { balance: 9 }, defaults: { id: 4 } }));
    });
    expect(await committed()).to.eql([4]);
  });

  it("fails with the statement's own error", async () => {
    const { wallet } = open(server);
    const creating = wallet.findOrCreate({ where: { id: 1 }, defaults: { balance: null } });
    expect(await failure(creating)).to.be.instanceOf(DatabaseError);
  });

  it('finds the row that it lost a race to, in no scope', async () => {
    const { wallet } = open(server);
    loseRace(server, wallet);
    expect(outcomeOf(await wallet.findOrCreate({ where: { id: 1 } }))).to.eql([7, false]);
  });

  for (const method of ['findOrCreate', 'findCreateFind']) {
    it(`leaves the scope usable when ${method}() loses a race`, async () => {
      const { tm, wallet, add } = open(server);
      loseRace(server, wallet);
      const work = async () => {
        expect(outcomeOf(await wallet[method]({ where: { id: 1 } }))).to.eql([7, false]);
        await add(2);
      };
      await tm.run(work, { isolation: 'READ_COMMITTED' });
      expect(await committed()).to.eql([1, 2]);
    });
  }
});

const [postgres, mariaDb] = ORM_SERVERS;

mariaDb.describe("Sequelize's findOrCreate(), under two-phase commit", () => {
  before(() => Promise.all(ORM_SERVERS.map((server) => server.createTables())));

  it('uses nothing temporary on PostgreSQL', async () => {
    for (const server of ORM_SERVERS) afterSpec('data', server.emptyTables);
    const { db, sequelize, wallet } = open(postgres);
    const other = adapterFor(mariaDb.site());
    const xa = new XaAdapter({ name: 'sequelize', resources: { other, db }, log: 'other' });
    dropLater(mariaDb, 'drop table if exists rxtx_decision');
    await value(xa.setup());
    const { tm } = manage(xa);
    joinSequelize(sequelize, tm);
    loseRace(postgres, wallet);
    await tm.run(async () => {
      await value(other.query('insert into wallet values (3, 0)'));
      expect(outcomeOf(await wallet.findOrCreate({ where: { id: 1 } }))).to.eql([7, false]);
      expect(outcomeOf(await wallet.findOrCreate({ where: { id: 2 } }))).to.eql([0, true]);
    });
    expect([await postgres.committed(), await mariaDb.committed()]).to.eql([[1, 2], [3]]);
  });
});
