import { expect } from 'chai';
import { TestTransaction } from '../../lib/testing';
import { SERVERS } from '../adapters/stand-in/servers';
import { afterSpec } from '../support/clean-up';
import { failure, value } from '../support/observe';

for (const server of SERVERS)
  server.describe(`In a test transaction on ${server.name}, a connection from db.pool with a setting`, () => {
    async function begin() {
      const fixture = server.setUp({ adapter: { acquireTimeout: 2000 } });
      const test = new TestTransaction(fixture.db);
      afterSpec('managers', () => test.end());
      await test.begin();
      const connection = await server.connect(fixture.db.pool);
      const send = (sql) => server.send(connection, sql);
      await send(server.dialect === 'pg' ? "set application_name = 'spec'" : 'set @spec = 1');
      const finish = async () => {
        connection.release();
        const rows = await server.send(fixture.db.pool, 'select id from item order by id');
        await test.end();
        expect(await server.committed()).to.eql([]);
        return rows.map(({ id }) => id);
      };
      return { ...fixture, send, finish };
    }

    it('begins, commits and rolls back without ending the test transaction', async () => {
      const { send, finish } = await begin();
      const insert = (id) => `insert into item values (${id})`;
      for (const sql of ['begin', insert(1), 'commit', 'begin', insert(2), 'rollback']) await send(sql);
      expect(await finish()).to.eql([1]);
    });

    it('keeps its writes after a failure, and holds no other work up', async () => {
      const { send, insert, finish } = await begin();
      await send('insert into item values (1)');
      await failure(send('insert into item values (1)'));
      await value(insert(2));
      expect(await finish()).to.eql([1, 2]);
    });
  });
