import { expect } from 'chai';
import { concat, map, merge } from 'rxjs';
import sinon from 'sinon';
import { transactional } from '../../../lib';
import { afterSpec } from '../../support/clean-up';
import { PG_PATHS, setUp } from '../../support/fixture';
import { boom, boom$, failure, swallow, value, values } from '../../support/observe';
import { holdingUntilSync, sharingByText, startPooler } from '../../support/pooler';
import { committed, look } from '../../support/server';

const add = (id: number) => `insert into item values (${id})`;

const FIRST = {
  'has no values': (db, id) => db.query(add(id)),
  'is a config': (db, id) => db.query({ text: `${add(id)};`, values: [], rowMode: 'array' }),
  'is several': (db, id) => db.query(`select 1; ${add(id)}`),
  'is lent': (db, id) => db.use((client) => client.query(add(id))),
  'has others issued with it': (db, id) =>
    merge(db.query('select $1::int', [1]), db.query('select; select'), db.query(add(id))),
};

for (const [path, setup] of Object.entries({
  ...PG_PATHS,
  'with separateBegin': { adapter: { separateBegin: true } },
})) {
  describe(`behind a pooler that holds the extended protocol until Sync, ${path},`, () => {
    for (const [title, first] of Object.entries(FIRST)) {
      it(`a transaction or savepoint holds its first statement if that ${title}`, async () => {
        const pool = { ...setup.pool, ...(await startPooler(holdingUntilSync)) };
        const { tm, db } = setUp({ ...setup, pool });
        expect(await failure(concat(first(db, 1), boom$).pipe(transactional(tm)))).to.equal(boom);
        const undone$ = concat(first(db, 3), boom$).pipe(
          transactional(tm, { propagation: 'NESTED' }),
          swallow,
        );
        await values(concat(first(db, 2), undone$, first(db, 4)).pipe(transactional(tm)));
        expect(await committed()).to.eql([2, 4]);
      });
    }
  });
}

describe('with separateBegin', () => {
  it('each command is a Query of its own, as in hand-written code', async () => {
    const types: string[] = [];
    const pool = await startPooler(() => (type, message) => (types.push(type), [message]));
    const { tm, db, sent } = setUp({ pool, adapter: { separateBegin: true } });
    const work$ = db.query(add(1)).pipe(transactional(tm, { propagation: 'NESTED' }));
    await value(work$.pipe(transactional(tm, { isolation: 'SERIALIZABLE' })));
    expect(sent.map((text) => text.split(' ')[0]).join()).to.equal('BEGIN,SAVEPOINT,insert,RELEASE,COMMIT');
    expect(types.join('')).to.match(/^p*Q{5}$/);
    expect(await committed()).to.eql([1]);
  });
});

describe('behind a pooler that shares prepared statements by their text', () => {
  it("a column's new type is learnt within a minute", async () => {
    await look('create table price (amount real)');
    afterSpec('data', () => look('drop table price'));
    const clock = sinon.useFakeTimers({ now: Date.now(), toFake: ['Date'] });
    const { db } = setUp({ max: 1, pool: await startPooler(sharingByText), adapter: { prepare: true } });
    const store$ = db
      .query('insert into price values ($1) returning amount::text', ['1234567.89'])
      .pipe(map(({ rows }) => rows[0].amount));
    await value(store$);
    await look('alter table price alter amount type numeric');
    expect(await value(store$)).to.equal('1234570');
    clock.tick(60_001);
    expect(await value(store$)).to.equal('1234567.89');
  });

  it('a new connection shares no text with an old one, so replacing connections helps', async () => {
    const texts: string[] = [];
    for (const { db, sent } of [1, 2].map(() => setUp({ adapter: { prepare: true } }))) {
      await value(db.query('select $1::int', [1]));
      texts.push(...sent);
    }
    expect(new Set(texts).size).to.equal(2);
  });
});
