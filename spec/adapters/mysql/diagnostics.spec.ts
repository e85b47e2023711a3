import { expect } from 'chai';
import { IllegalTransactionStateError } from '../../../lib';
import { committed, describeMysql, look, setUp } from '../../support/mysql';
import { failure, value } from '../../support/observe';

describeMysql("a MySQL statement that asks about the one before it, after the adapter's own check,", () => {
  before(() =>
    look(`
      create procedure first_account() select sql_calc_found_rows id from account limit 1;
      create procedure add_twice() insert ignore into item values (1), (2), (2)`),
  );

  const ROUTES = {
    'db.query': (db, work) => work((text) => value(db.query(text))),
    'db.pool': (db, work) => work((text) => db.pool.query(text)),
    'use()': (db, work) => value(db.use((connection) => work((text) => connection.query(text)))),
  };

  for (const [route, through] of Object.entries(ROUTES)) {
    for (const [first, question] of [
      ['call first_account()', 'select found_rows()'],
      ['call add_twice()', 'select row_count()'],
      ['call add_twice()', 'show warnings'],
      ['call add_twice()', 'select @@warning_count'],
    ]) {
      it(`is refused, and the transaction goes on: ${question} by ${route}`, async () => {
        const { tm, db } = setUp();
        await tm.run(() =>
          through(db, async (send) => {
            await send(first);
            const error = await failure(send(question));
            expect(error.code).to.equal(new IllegalTransactionStateError('').code);
            await send('insert into item values (9)');
          }),
        );
        expect(await committed()).to.include(9);
      });
    }
  }

  it('is answered once a statement of its own has come between', async () => {
    const { tm, db, scalar } = setUp();
    await tm.run(async () => {
      await value(db.query('call add_twice()'));
      await value(db.query('select sql_calc_found_rows id from account limit 1'));
      expect(await value(scalar('select found_rows()'))).to.equal(2);
      await value(db.query('delete from item'));
      expect(await value(scalar('select row_count()'))).to.equal(2);
    });
  });

  it("gives a failed statement's error or a refusal, and never an empty list", async () => {
    const { tm, db, scalar } = setUp();
    const answer = await tm.run(async () => {
      await failure(db.query('insert into item values (1), (1)'));
      return value(scalar('show errors')).catch(({ code }) => code);
    });
    const [{ version }] = await look('select version() as version');
    expect(answer).to.equal(/MariaDB/.test(version) ? 'Error' : 'ILLEGAL_TRANSACTION_STATE');
  });
});
