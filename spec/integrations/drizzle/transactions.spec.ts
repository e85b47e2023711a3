import { expect } from 'chai';
import { is, sql, TransactionRollbackError } from 'drizzle-orm';
import { MySqlTransaction } from 'drizzle-orm/mysql-core';
import { PgTransaction } from 'drizzle-orm/pg-core';
import { TestTransaction } from '../../../lib/testing';
import { failure } from '../../support/observe';
import { onEachServer } from '../orm/fixture';
import { faceOf, SCHEMAS, setUp } from './subject';

const UNSUPPORTED = 'UNSUPPORTED_TRANSACTION_OPTION';

onEachServer("Drizzle's transaction()", ({ committed, dialect, site }) => {
  const { wallet } = SCHEMAS[dialect];
  const add = (orm, id: number) => faceOf(dialect, orm).add(id);

  it("gives a handle of Drizzle's own, whose statements are logged", async () => {
    const logged: string[] = [];
    const { orm } = setUp(site(), { logger: { logQuery: (text) => logged.push(text.split(' ')[0]) } });
    await orm.transaction(async (tx) => {
      expect(is(tx, dialect === 'pg' ? PgTransaction : MySqlTransaction)).to.equal(true);
      await add(tx, 1);
      expect(await tx.query.wallet.findMany()).to.eql([{ id: 1, balance: 0 }]);
    });
    expect(logged).to.eql(['insert', 'select']);
  });

  it('is undone by tx.rollback(), at its own level', async () => {
    const { orm } = setUp(site(1));
    const undone = (id: number) => async (tx) => (await add(orm, id), tx.rollback());
    expect(await failure(orm.transaction(undone(1)))).to.be.instanceOf(TransactionRollbackError);
    await orm.transaction(async (tx) => {
      await add(tx, 2);
      expect(await failure(tx.transaction(undone(3)))).to.be.instanceOf(TransactionRollbackError);
    });
    expect(await committed()).to.eql([2]);
  });

  it('refuses an option that it cannot honour, before the callback', async () => {
    const { orm } = setUp(site());
    for (const config of [
      { withConsistentSnapshot: true },
      { accessMode: 'write only' },
      { isolationLevel: 'x' },
    ])
      expect(await failure(orm.transaction(() => add(orm, 1), config))).to.have.property('code', UNSUPPORTED);
    expect(await committed()).to.eql([]);
  });

  if (dialect === 'pg') {
    const DEFERRABLE = { isolationLevel: 'serializable', accessMode: 'read only', deferrable: true };
    const show = async (tx, name: string) => (await tx.execute(sql.raw(`show ${name}`))).rows[0][name];
    const isDeferrable = (tx) => show(tx, 'transaction_deferrable');

    it('is deferrable only where it is outermost', async () => {
      const { db, tm, orm } = setUp(site());
      expect(await orm.transaction(isDeferrable, DEFERRABLE)).to.equal('on');
      const nested = tm.run(() => orm.transaction(isDeferrable, DEFERRABLE), { isolation: 'SERIALIZABLE' });
      expect(await failure(nested)).to.have.property('code', UNSUPPORTED);

      const test = new TestTransaction(db);
      await test.begin();
      expect(await orm.transaction(isDeferrable, DEFERRABLE).finally(() => test.end())).to.equal('off');
    });

    it('takes tx.setTransaction()', async () => {
      const { orm } = setUp(site());
      const level = await orm.transaction(async (tx) => {
        await tx.setTransaction({ isolationLevel: 'repeatable read' });
        return show(tx, 'transaction_isolation');
      });
      expect(level).to.equal('repeatable read');
    });
  } else {
    it("has iterator() read its transaction's rows, with writes in between", async () => {
      const { tm, orm } = setUp(site(1));
      await orm.transaction(async (tx) => {
        await add(tx, 1);
        for await (const { id } of orm.select().from(wallet).iterator()) await add(orm, id + 1);
        const elsewhere = async () => {
          for await (const { id } of tx.select().from(wallet).iterator()) await add(tx, id + 10);
        };
        await tm.run(elsewhere, { propagation: 'NOT_SUPPORTED' });
      });
      expect(await committed()).to.eql([1, 2, 11, 12]);
    });
  }
});
