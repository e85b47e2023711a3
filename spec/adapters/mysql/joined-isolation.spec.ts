import { expect } from 'chai';
import { concat } from 'rxjs';
import { IllegalTransactionStateError, transactional } from '../../../lib';
import { committed, describeMysql, setUp } from '../../support/mysql';
import { failure, values } from '../../support/observe';

describeMysql('a scope that joins a MySQL transaction which set no isolation level', () => {
  function setUpAt(level: string, options = {}) {
    const fixture = setUp({ max: 1, pool: options });
    fixture.pool.pool.on('connection', (own) =>
      own.query(`set session transaction isolation level ${level}`),
    );
    return fixture;
  }

  for (const propagation of ['REQUIRED', 'NESTED'] as const) {
    for (const multipleStatements of [false, true]) {
      it(`is refused under ${propagation} if the session has a weaker one${multipleStatements ? ', with deferred commands' : ''}`, async () => {
        const { tm, insert, sent } = setUpAt('read committed', { multipleStatements });
        const joiner$ = insert(2).pipe(transactional(tm, { propagation, isolation: 'REPEATABLE_READ' }));
        for (const work$ of [joiner$, concat(insert(1), joiner$)]) {
          const error = await failure(work$.pipe(transactional(tm)));
          expect(error).to.be.instanceOf(IllegalTransactionStateError);
          expect(error.message).to.include("has 'READ_COMMITTED'");
        }
        expect(sent.join()).not.to.include('values (2)');
        expect(await committed()).to.eql([]);
      });
    }
  }

  it("is refused if it is an ORM's transaction", async () => {
    const { tm, db } = setUpAt('read committed');
    const connection = await db.pool.getConnection();
    const work = async () => {
      for (const text of [
        'set transaction isolation level repeatable read',
        'begin',
        'insert into item values (1)',
        'commit',
      ])
        await connection.query(text);
    };
    await failure(tm.run(work));
    expect(await committed()).to.eql([]);
  });

  it('joins if the session has that level, which is asked once', async () => {
    const { tm, insert, sent } = setUpAt('repeatable read');
    const joiner = (id) => insert(id).pipe(transactional(tm, { isolation: 'REPEATABLE_READ' }));
    await values(concat(joiner(1), joiner(2)).pipe(transactional(tm)));
    expect(sent.filter((text) => text.startsWith('SHOW'))).to.have.length(1);
    expect(await committed()).to.eql([1, 2]);
  });
});
