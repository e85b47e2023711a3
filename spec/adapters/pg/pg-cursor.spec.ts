import { expect } from 'chai';
import { concat, NEVER, Subject, takeUntil } from 'rxjs';
import { currentTransaction, PoolDeadlockError, transactional } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, boom$, failure, ids, value, values, watch } from '../../support/observe';
import { committed, until } from '../../support/server';

const series = (count: number, batchSize?: number) => ({
  text: 'select generate_series(1, $1::int) as n',
  values: [count],
  batchSize,
});

describe('readBatches', () => {
  for (const [count, sizes] of [
    [0, []],
    [4, [2, 2]],
    [5, [2, 2, 1]],
  ] as const) {
    it(`hands over ${count} rows in order, never an empty batch, and emits the count`, async () => {
      const batches: number[][] = [];
      const read$ = setUp().db.readBatches(series(count, 2), (rows) => batches.push(rows.map(({ n }) => n)));
      expect(await values(read$)).to.eql([count]);
      expect(batches.map(({ length }) => length)).to.eql(sizes);
      expect(batches.flat()).to.eql(ids(count));
    });
  }

  it('takes plain text, with batches of 1,000, and a row mode', async () => {
    const { db } = setUp();
    const seen: unknown[] = [];
    await value(db.readBatches('select generate_series(1, 1001);', (rows) => seen.push(rows.length)));
    await value(db.readBatches({ text: 'select 1, 2', rowMode: 'array' }, (rows) => seen.push(rows)));
    expect(seen).to.eql([1000, 1, [[1, 2]]]);
  });

  it('fetches the next batch only when the handler has finished', async () => {
    const { db, sent } = setUp();
    const handler = () => new Promise(setImmediate).then(() => sent.push('handled'));
    await value(db.readBatches(series(3, 2), handler));
    const verbs = sent.map((text) => text.split(' ')[0]);
    expect(verbs).to.eql(['BEGIN', 'DECLARE', 'FETCH', 'handled', 'FETCH', 'handled', 'CLOSE', 'COMMIT']);
  });

  it('sees the writes of its transaction, and lets the handler write on the same connection', async () => {
    const { tm, db, insert } = setUp({ max: 1 });
    const copy$ = db.readBatches({ text: 'select id from item', batchSize: 1 }, ([{ id }]) =>
      insert(id + 10),
    );
    await values(concat(insert(1), insert(2), copy$).pipe(transactional(tm)));
    await failure(
      concat(
        db.readBatches(series(1), () => insert(99)),
        boom$,
      ).pipe(transactional(tm)),
    );
    expect(await committed()).to.eql([1, 2, 11, 12]);
  });

  it('keeps the handler outside a transaction if the subscriber has none', async () => {
    const { db, insert } = setUp();
    const read$ = db.readBatches(series(3, 1), ([{ n }]) =>
      n === 3 || currentTransaction() ? boom$ : insert(n),
    );
    expect(await failure(read$)).to.equal(boom);
    expect(await committed()).to.eql([1, 2]);
  });

  it('tells a handler that needs a second connection when the pool has only one', async () => {
    const { db, insert } = setUp({ max: 1 });
    expect(await failure(db.readBatches(series(1), () => insert(1)))).to.be.instanceOf(PoolDeadlockError);
  });

  it('closes its cursor after the end, an error and an unsubscription', async () => {
    const { tm, db, scalar } = setUp();
    await tm.run(async () => {
      const leave = new Subject<void>();
      await value(db.readBatches(series(3, 1), () => undefined));
      await failure(db.readBatches(series(3, 1), () => boom$));
      await values(db.readBatches(series(3, 1), () => (leave.next(), NEVER)).pipe(takeUntil(leave)));
      await value(db.query('select'));
      watch(db.readBatches(series(3, 1), () => undefined)).unsubscribe();
      expect(await value(scalar('select count(*)::int from pg_cursors'))).to.equal(0);
    });
  });

  it('gives its own connection back when it is unsubscribed', async () => {
    const { db, pool, sent } = setUp();
    const run = watch(db.readBatches(series(10, 1), () => run.unsubscribe()));
    await until('the connection is back', () => pool.idleCount === 1);
    expect(sent.filter((text) => text.startsWith('FETCH'))).to.have.length(1);
  });

  it("passes on the server's error, and refuses a bad batch size", async () => {
    const { db } = setUp();
    expect((await failure(db.readBatches('select 1/0', () => undefined))).code).to.equal('22012');
    expect(() => db.readBatches({ text: 'select', batchsize: 3 }, () => 1)).to.throw(
      TypeError,
      '"batchsize"',
    );
    for (const batchSize of [0, 1.5, '1; drop table item']) {
      expect(() => db.readBatches({ text: 'select', batchSize }, () => undefined)).to.throw(
        TypeError,
        'batchSize',
      );
    }
  });
});
