import { expect } from 'chai';
import { concat, defer, EMPTY } from 'rxjs';
import { transactional } from '../../../lib';
import { committed, describeMysql, look, setUp } from '../../support/mysql';
import { boom$, failure, ids, swallow, value, values } from '../../support/observe';

const NESTED = { propagation: 'NESTED' } as const;
const several = { pool: { multipleStatements: true } };

describeMysql('the round trips of a MySQL transaction', () => {
  const withSavepoints = ({ tm, insert }) =>
    concat(
      insert(1),
      insert(2).pipe(transactional(tm, NESTED)),
      concat(insert(3), insert(4).pipe(transactional(tm, NESTED)), boom$).pipe(
        transactional(tm, NESTED),
        swallow,
      ),
      insert(5),
    ).pipe(transactional(tm, { isolation: 'READ_COMMITTED' }));
  const verbs = (sent: string[]) =>
    sent.map((text) =>
      text
        .split('; ')
        .map((part) => part.split(' ')[0])
        .join('+'),
    );

  it('include no RELEASE', async () => {
    const fixture = setUp();
    await values(withSavepoints(fixture));
    expect(verbs(fixture.sent).join(' ')).to.equal(
      'SET START insert SAVEPOINT insert SAVEPOINT insert SAVEPOINT insert ROLLBACK insert COMMIT',
    );
    expect(await committed()).to.eql([1, 2, 5]);
  });

  it('include none for BEGIN or SAVEPOINT on a pool that takes several statements', async () => {
    const fixture = setUp(several);
    await values(withSavepoints(fixture));
    expect(verbs(fixture.sent).join(' ')).to.equal(
      'SET+START+insert SAVEPOINT+insert SAVEPOINT+insert SAVEPOINT+insert ROLLBACK insert COMMIT',
    );
    expect(await committed()).to.eql([1, 2, 5]);
  });

  it('are made at once for an eager scope, and ahead of a use() callback', async () => {
    const { tm, db, sent } = setUp(several);
    await values(EMPTY.pipe(transactional(tm, { begin: 'eager' })));
    expect(await value(db.use(() => [...sent]).pipe(transactional(tm)))).to.eql([
      'START TRANSACTION',
      'COMMIT',
      'START TRANSACTION',
    ]);
  });

  it('keep an eager scope inside a use() callback from colliding with the lent connection', async () => {
    const { tm, db, insert } = setUp(several);
    const inner$ = insert(2).pipe(transactional(tm, { begin: 'eager' }));
    await value(
      db
        .use((lent) => Promise.all([lent.query('insert into item values (1)'), value(inner$)]))
        .pipe(transactional(tm)),
    );
    expect(await committed()).to.eql([1, 2]);
  });

  it('create a savepoint whose first statement the driver refuses with something that is no Error', async () => {
    const { tm, db, insert } = setUp(several);
    const refused$ = db.query('select ?', [
      {
        toSqlString: () => {
          throw 'no';
        },
      },
    ]);
    const work$ = concat(
      insert(1).pipe(transactional(tm, NESTED)),
      insert(2),
      refused$.pipe(transactional(tm, NESTED), swallow),
    );
    await values(work$.pipe(transactional(tm)));
    expect(await committed()).to.eql([1, 2]);
  });

  it('leave no more savepoints on the server than were open at once', async () => {
    const { tm, insert, sent } = setUp();
    await values(
      concat(...ids(20).map((id) => insert(id).pipe(transactional(tm, NESTED)))).pipe(transactional(tm)),
    );
    expect(new Set(sent.filter((text) => text.startsWith('SAVEPOINT'))).size).to.equal(1);
  });

  for (const sql of [
    'select 1 as a, ? as b;',
    'update account set balance = ?',
    'select nonsense, ?',
    'select 1,\n? from',
  ]) {
    it(`leave the outcome of ${JSON.stringify(sql)} as it is when it travels alone`, async () => {
      const outcomeOn = async ({ tm, db }) => {
        let outcome;
        const note$ = defer(
          async () => (outcome = await value(db.query(sql, [7])).catch((error) => ({ ...error }))),
        );
        await failure(concat(note$, boom$).pipe(transactional(tm)));
        return JSON.stringify(outcome, (key, held) => (key.startsWith('_') ? undefined : held));
      };
      expect(await outcomeOn(setUp(several))).to.equal(await outcomeOn(setUp()));
    });
  }

  for (const setup of [{}, several]) {
    it(`run no statement behind a START TRANSACTION that fails, with ${JSON.stringify(setup)}`, async () => {
      const { tm, db, wiretap } = setUp(setup);
      wiretap.rewrite = (text) => text.replace('START TRANSACTION', 'START nonsense');
      const write$ = db.query('insert into untransactional values (1)').pipe(swallow);
      expect((await failure(concat(write$, write$).pipe(transactional(tm)))).code).to.equal('ER_PARSE_ERROR');
      expect(await look('select id from untransactional')).to.eql([]);
    });
  }

  it('let nothing autocommit when the driver refuses the first statement', async () => {
    const { tm, db, insert } = setUp(several);
    const unprintable = {
      toSqlString: () => {
        throw new Error('no');
      },
    };
    const work$ = concat(db.query('select ?', [unprintable]).pipe(swallow), insert(1), boom$);
    expect((await failure(work$.pipe(transactional(tm)))).message).to.equal('boom');
    expect(await committed()).to.eql([]);
  });
});
