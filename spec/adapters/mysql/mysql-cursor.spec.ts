import { expect } from 'chai';
import { concat, NEVER, Subject, takeUntil } from 'rxjs';
import { currentTransaction, transactional } from '../../../lib';
import { committed, describeMysql, look, setUp } from '../../support/mysql';
import { boom, boom$, failure, ids, value, values } from '../../support/observe';

const store = (count: number) => look('insert into item values ?', [ids(count).map((id) => [id])]);
const upTo = (count: number, batchSize?: number) => ({
  sql: 'select id from item where id <= ? order by id',
  values: [count],
  batchSize,
});

describeMysql('readBatches on MySQL', () => {
  const counter = ({ db }: ReturnType<typeof setUp>, name: string) =>
    value(db.query('show session status like ?', [name])).then(([[{ Value }]]) => Number(Value));

  for (const [count, sizes] of [
    [0, []],
    [4, [2, 2]],
    [5, [2, 2, 1]],
  ] as const) {
    it(`hands over ${count} rows in order, never an empty batch, and emits the count`, async () => {
      await store(5);
      const batches: number[][] = [];
      const read$ = setUp().db.readBatches(upTo(count, 2), (rows) => batches.push(rows.map(({ id }) => id)));
      expect(await values(read$)).to.eql([count]);
      expect(batches.map(({ length }) => length)).to.eql(sizes);
      expect(batches.flat()).to.eql(ids(count));
    });
  }

  it('takes plain text, with batches of 1,000, and decodes rows as execute() does', async () => {
    await store(1001);
    const { db } = setUp();
    const seen: unknown[] = [];
    await value(db.readBatches('select id from item;', (rows) => seen.push(rows.length)));
    const query = {
      sql: "select 1.5, null, '漢', cast('2020-01-02' as date), unhex(?)",
      values: ['fe'],
      rowsAsArray: true,
    };
    await value(db.readBatches(query, (rows) => seen.push(rows)));
    expect(seen).to.eql([1000, 1, (await value(db.execute(query)))[0]]);
  });

  it('fetches the next batch from the server only when the handler has finished', async () => {
    await store(5);
    const fixture = setUp();
    const fetches: number[] = [];
    const handler = async () => fetches.push(await counter(fixture, 'Com_stmt_fetch'));
    await value(fixture.db.readBatches(upTo(5, 2), handler).pipe(transactional(fixture.tm)));
    expect(fetches).to.eql([1, 2, 3]);
  });

  it('sees the writes of its transaction, and lets the handler write and read on the same connection', async () => {
    const { tm, db, insert } = setUp({ max: 1 });
    const inner: number[] = [];
    const copy$ = db.readBatches(upTo(9, 1), ([{ id }]) =>
      concat(
        insert(id + 10),
        db.readBatches(upTo(9, 1), ([row]) => inner.push(row.id)),
      ),
    );
    await values(concat(insert(1), insert(2), copy$).pipe(transactional(tm)));
    expect(inner).to.eql([1, 2, 1, 2]);
    expect(await committed()).to.eql([1, 2, 11, 12]);
  });

  it('goes on after a NESTED scope in its handler has rolled back, and works in a read-only transaction', async () => {
    await store(3);
    const { tm, db, insert } = setUp();
    const handler = ([{ id }]) =>
      failure(concat(insert(id + 10), boom$).pipe(transactional(tm, { propagation: 'NESTED' })));
    expect(await value(db.readBatches(upTo(3, 1), handler).pipe(transactional(tm)))).to.equal(3);
    expect(
      await value(db.readBatches(upTo(99), () => undefined).pipe(transactional(tm, { readOnly: true }))),
    ).to.equal(3);
  });

  it('keeps the handler outside a transaction if the subscriber has none', async () => {
    await store(3);
    const { db, insert } = setUp();
    const read$ = db.readBatches(upTo(3, 1), ([{ id }]) =>
      id === 3 || currentTransaction() ? boom$ : insert(id + 10),
    );
    expect(await failure(read$)).to.equal(boom);
    expect(await committed()).to.eql([1, 2, 3, 11, 12]);
  });

  it('closes its statement after the end, an error, an unsubscription and a rollback', async () => {
    await store(3);
    const fixture = setUp({ max: 1 });
    const { tm, db } = fixture;
    const leave = new Subject<void>();
    const reads = [
      () => value(db.readBatches(upTo(3, 1), () => undefined)),
      () => failure(db.readBatches(upTo(3, 1), () => boom$)),
      () => values(db.readBatches(upTo(3, 1), () => (leave.next(), NEVER)).pipe(takeUntil(leave))),
    ];
    for (const read of reads) await read();
    await tm.run(async () => {
      for (const read of reads) await read();
      expect(await counter(fixture, 'Com_stmt_close')).to.equal(6);
    });
    expect(await counter(fixture, 'Com_stmt_prepare')).to.equal(6);
  });

  it('passes on the errors of the server and the driver, and the connection goes on', async () => {
    await store(2);
    const { db, counts } = setUp({ max: 1 });
    const codeOf = async (query) => (await failure(db.readBatches(query, () => undefined))).code;
    expect(await codeOf('select nonsense')).to.equal('ER_BAD_FIELD_ERROR');
    expect(await codeOf('select (select id from item)')).to.equal('ER_SUBQUERY_NO_1_ROW');
    expect(await failure(db.readBatches({ sql: 'select ?', values: [undefined] }, () => 1))).to.be.instanceOf(
      TypeError,
    );
    expect(await value(db.readBatches(upTo(2), () => undefined))).to.equal(2);
    expect(counts.opened).to.equal(1);
  });

  it('refuses what is not a SELECT, and reads any that is', async () => {
    await store(3);
    const { db } = setUp();
    for (const sql of [
      'call anything()',
      'delete from item returning id',
      'with a as (select 1) delete from item returning id',
    ]) {
      expect(() => db.readBatches(sql, () => undefined)).to.throw(TypeError, 'takes a SELECT');
    }
    for (const sql of [
      '(select 1) union (select 2) union (select 3)',
      '/* all */ select id from item for update',
    ]) {
      expect(await value(db.readBatches({ sql, batchSize: 2 }, () => undefined))).to.equal(3);
    }
  });

  it('closes a statement that has named placeholders', async () => {
    const fixture = setUp({ max: 1, pool: { namedPlaceholders: true } });
    await value(fixture.db.readBatches({ sql: 'select :n', values: { n: 1 } }, () => undefined));
    expect(await counter(fixture, 'Com_stmt_close')).to.equal(1);
  });

  it('refuses a bad batch size or handler', () => {
    const { db } = setUp();
    expect(() => db.readBatches({ sql: 'select 1', batchSize: 0 }, () => 1)).to.throw(TypeError, 'batchSize');
    expect(() => db.readBatches('select 1')).to.throw(TypeError, 'handler');
  });
});
