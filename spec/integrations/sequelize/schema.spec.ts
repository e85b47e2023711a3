import { expect } from 'chai';
import { DataTypes } from 'sequelize';
import { ImplicitCommitError } from '../../../lib';
import { boom, failure } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { dropLater, fail, open } from './fixture';

onEachServer("Sequelize's schema changes", (server) => {
  const { committed, look } = server;
  const columns = async () => Object.keys((await look('select * from notes'))[0]);
  // On PostgreSQL, Sequelize looks for tables in `public` unless it is told the specs' schema.
  let options = {};
  before(async () => server.dialect === 'pg' && ([options] = await look('select current_schema as schema')));
  beforeEach(() => dropLater(server, 'drop table if exists replies', 'drop table if exists notes'));

  it('syncs, alters and forces', async () => {
    const { sequelize } = open(server, { max: 1, options });
    const define = (attributes) => sequelize.define('note', attributes, { timestamps: false });
    await define({ a: DataTypes.STRING }).sync();
    await sequelize.models.note.create({ a: 'x' });
    await define({ a: DataTypes.STRING, b: DataTypes.INTEGER }).sync({ alter: true });
    expect(await columns()).to.eql(['id', 'a', 'b']);
    await sequelize.models.note.sync({ force: true });
    await sequelize.sync();
    expect(await look('select * from notes')).to.eql([]);
  });

  const FORMS = {
    managed: (sequelize, work) => sequelize.transaction(work),
    async unmanaged(sequelize, work) {
      const transaction = await sequelize.transaction();
      const result = await work(transaction).catch((error) =>
        transaction.rollback().then(() => Promise.reject(error)),
      );
      return transaction.commit().then(() => result);
    },
  };

  for (const [form, inTransaction] of Object.entries(FORMS)) {
    const migrate = (end: () => Promise<unknown>) => {
      const { sequelize, add } = open(server, { max: 1, options });
      const queries = sequelize.getQueryInterface();
      return inTransaction(sequelize, async (transaction) => {
        await add(1, { transaction });
        await queries.createTable('notes', { a: DataTypes.INTEGER, b: DataTypes.INTEGER }, { transaction });
        await queries.bulkInsert('notes', [{ a: 1 }], { transaction });
        await queries.removeColumn('notes', 'b', { transaction });
        await queries.addColumn('notes', 'c', DataTypes.STRING, { transaction });
        await add(2, { transaction });
        return end();
      });
    };

    it(`runs a migration in a transaction that is ${form}`, async () => {
      expect(await migrate(async () => 'done')).to.equal('done');
      expect(await columns()).to.eql(['a', 'c']);
      expect(await committed()).to.eql([1, 2]);
    });

    it(`tells what a failed migration has left, in a transaction that is ${form}`, async () => {
      const error = await failure(migrate(fail));
      if (server.dialect === 'pg') expect([error, await committed()]).to.eql([boom, []]);
      else expect([error.constructor, await committed()]).to.eql([ImplicitCommitError, [1, 2]]);
    });
  }

  if (server.dialect === 'pg') {
    it('parses an enum that it has just created, in a transaction', async () => {
      const { sequelize } = open(server, { max: 1, options });
      dropLater(server, 'drop type if exists enum_notes_tags');
      const note = sequelize.define('note', { tags: DataTypes.ARRAY(DataTypes.ENUM('a', 'b')) });
      const transaction = await sequelize.transaction();
      await note.sync({ transaction });
      await transaction.commit();
      await note.create({ tags: ['b', 'a'] });
      expect((await note.findOne()).get('tags')).to.eql(['b', 'a']);
    });
    return;
  }

  it('keeps the settings of a transaction past its DDL, and from the next borrower', async () => {
    const { sequelize } = open(server, { max: 1, options });
    await look('create table notes (id int primary key)');
    await look('create table replies (note int, foreign key (note) references notes (id))');
    await sequelize.transaction(async () => {
      await sequelize.query('SET FOREIGN_KEY_CHECKS = 0');
      await sequelize.query('TRUNCATE notes');
      await sequelize.query('insert into replies values (1)');
    });
    expect(await failure(sequelize.query('insert into replies values (2)'))).to.have.property(
      'table',
      'notes',
    );
    expect(await look('select note from replies')).to.eql([{ note: 1 }]);
  });

  it("reports DDL in one of the manager's transactions", async () => {
    const { tm, sequelize, add } = open(server);
    const create = () => sequelize.getQueryInterface().createTable('notes', { a: DataTypes.INTEGER });
    const work = async () => (await add(1), await sequelize.transaction(create), add(2));
    expect(await failure(tm.run(work))).to.be.instanceOf(ImplicitCommitError);
    expect(await committed()).to.eql([1]);
  });
});
