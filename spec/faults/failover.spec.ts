import { expect } from 'chai';
import { transactional } from '../../lib';
import { SERVERS } from '../adapters/stand-in/servers';
import { failure, value } from '../support/observe';

const add = (id: number) => `insert into item (id) values (${id})`;

const ROUTES = {
  'db.query': (db, text) => value(db.query(text)),
  'db.pool.query': (db, text) => db.pool.query(text),
  'use()': (db, text) => value(db.use((native) => native.query(text))),
};

for (const server of SERVERS) {
  // The session stands for one that is still connected to the old primary.
  const demote =
    server.dialect === 'pg' ? 'set default_transaction_read_only = on' : 'set session transaction read only';

  server.describe(`a pooled ${server.name} connection that has become read-only`, () => {
    for (const [route, send] of Object.entries(ROUTES)) {
      for (const propagation of ['REQUIRED', 'NEVER'] as const) {
        it(`fails one write by ${route} under ${propagation}, and is replaced`, async () => {
          const { tm, db, pool } = server.setUp({ max: 1 });
          await pool.query(demote);
          const write = (id) => tm.run(() => send(db, add(id)), { propagation });
          expect((await failure(write(1))).message).to.match(/read.only/i);
          await write(2);
          expect(await server.committed()).to.eql([2]);
        });
      }
    }

    it('is not mistaken for one that refuses a write under readOnly', async () => {
      const { tm, db, insert } = server.setUp({ max: 1 });
      const before = await server.send(db.pool, server.sql.id);
      await failure(insert(1).pipe(transactional(tm, { readOnly: true })));
      expect(await server.send(db.pool, server.sql.id)).to.eql(before);
    });
  });
}
