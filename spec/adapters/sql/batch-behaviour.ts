/** What `batch()` does on every SQL server. `batch.spec.ts` runs it for each. */
import { expect } from 'chai';
import { catchError, concat, EMPTY, merge, type Observable } from 'rxjs';
import {
  batchIndexOf,
  type ReactiveTransactionManager,
  transactional,
  TransactionTimeoutError,
} from '../../../lib';
import { UnreadableResultError } from '../../../lib/adapters/pg';
import { TestTransaction } from '../../../lib/testing';
import { boom, boom$, failure, ids, swallow, value, values } from '../../support/observe';

/** One server, with one way of setting up its pool and adapter. */
export interface BatchServer {
  /** A fresh adapter with a pool of one. `sent` has the texts that went to the driver. */
  setUp(): { db; tm: ReactiveTransactionManager; sent: string[]; reported: unknown[] };
  /** The same through a proxy, which counts the client's writes. */
  setUpCounted(): Promise<{ db; tm: ReactiveTransactionManager; requests(): number }>;
  /** Whether a batch, with BEGIN and COMMIT, takes one round trip. */
  readonly isOneRoundTrip: boolean;
  /** The placeholder of a statement's first value. */
  readonly placeholder: string;
  readonly duplicateCode: string;
  readonly readOnlyCode: string;
  readonly sleep: string;
  /** The rows in what `query` emits. */
  rowsOf(result): unknown[];
  /** A SELECT whose row makes the driver's decoder throw `error`. */
  unreadable(db, error: Error): Observable<unknown>;
  /** A value whose encoding throws `error`. */
  unsendable(error: Error): unknown;
  committed(): Promise<number[]>;
  untilSleeping(): Promise<unknown>;
}

export function batchBehaviour(server: BatchServer): void {
  const { placeholder, committed } = server;
  const insert = (db, id: unknown): Observable<unknown> =>
    db.query(`insert into item (id) values (${placeholder})`, [id]);
  const inserts = (db, ...list: unknown[]): Observable<unknown[]> =>
    db.batch(list.map((id) => insert(db, id)));

  it('emits what each statement would, and each sees the writes before it', async () => {
    const { db, tm } = server.setUp();
    const select = db.query('select id from item order by id');
    const results = await value<unknown[]>(
      db.batch([select, insert(db, 1), insert(db, 2), select]).pipe(transactional(tm)),
    );
    expect(results).to.have.length(4);
    expect(server.rowsOf(results[0])).to.eql([]);
    expect(server.rowsOf(results[3])).to.eql([{ id: 1 }, { id: 2 }]);
    expect(await committed()).to.eql([1, 2]);
  });

  it('is atomic outside a transaction, and says which statement failed', async () => {
    const { db } = server.setUp();
    const error = await failure(inserts(db, 1, 2, 1, 3));
    expect(error.code).to.equal(server.duplicateCode);
    expect(batchIndexOf(error)).to.equal(2);
    await value(inserts(db, 4, 5));
    expect(await committed()).to.eql([4, 5]);
  });

  it('is undone with the transaction or the savepoint around it', async () => {
    const { db, tm } = server.setUp();
    expect(await failure(concat(inserts(db, 8, 9), boom$).pipe(transactional(tm)))).to.equal(boom);
    const nested = (batch: Observable<unknown>) =>
      batch.pipe(
        transactional(tm, { propagation: 'NESTED' }),
        catchError(() => EMPTY),
      );
    await values(
      concat(nested(inserts(db, 1, 2)), nested(inserts(db, 3, 1)), insert(db, 4)).pipe(transactional(tm)),
    );
    expect(await committed()).to.eql([1, 2, 4]);
  });

  it('keeps its place among statements that are issued together', async () => {
    const { db, tm } = server.setUp();
    const shift = db.query('update item set id = id + 10');
    await values(
      merge(insert(db, 1), db.batch([shift, insert(db, 2)]), shift, insert(db, 3)).pipe(transactional(tm)),
    );
    expect(await committed()).to.eql([3, 12, 21]);
  });

  it('honours readOnly', async () => {
    const { db, tm } = server.setUp();
    const error = await failure(inserts(db, 1).pipe(transactional(tm, { readOnly: true })));
    expect(error.code).to.equal(server.readOnlyCode);
    expect(await committed()).to.eql([]);
  });

  it('refuses a statement that would end the transaction, where it is passed', () => {
    const { db } = server.setUp();
    for (const text of ['commit', '/* x */ ROLLBACK', 'begin', 'select 1; commit'])
      expect(() => db.batch([insert(db, 1), db.query(text)]), text).to.throw(TypeError, /^Statement 1 /);
  });

  it('writes nothing if a value cannot be serialised, and leaves the connection usable', async () => {
    const { db } = server.setUp();
    const unsendable = new Error('unsendable');
    expect(await failure(inserts(db, 1, server.unsendable(unsendable)))).to.equal(unsendable);
    expect(batchIndexOf(unsendable)).to.equal(1);
    await value(inserts(db, 2));
    expect(await committed()).to.eql([2]);
  });

  it('says that it committed if a row cannot be decoded after that, and is not retried', async () => {
    const { db, tm } = server.setUp();
    const unreadable = new Error('unreadable');
    const batch = db.batch([insert(db, 1), server.unreadable(db, unreadable), insert(db, 2)]);
    const error = await failure(
      batch.pipe(transactional(tm, { retry: { count: 1, when: (e) => e !== unreadable } })),
    );
    expect(await committed()).to.eql(server.isOneRoundTrip ? [1, 2] : []);
    // When a typeCast throws, mysql2 3.11 leaves the rest of that reply unread, and so breaks its connection.
    if (!server.isOneRoundTrip && error.code === 'PROTOCOL_UNEXPECTED_PACKET') return;
    expect(batchIndexOf(error)).to.equal(1);
    if (server.isOneRoundTrip)
      expect(error).to.be.instanceOf(UnreadableResultError).with.property('cause', unreadable);
    else expect(error).to.equal(unreadable);
  });

  it('commits nothing behind a row that cannot be decoded, when that error is caught', async () => {
    const { db, tm } = server.setUp();
    const batch = db.batch([server.unreadable(db, new Error('unreadable')), insert(db, 1)]);
    await values(batch.pipe(swallow, transactional(tm), swallow));
    expect(await committed()).to.eql([]);
  });

  it('is stopped on the server by its signal, and then has written nothing', async () => {
    const { db, tm } = server.setUp();
    const controller = new AbortController();
    const batch = db.batch([insert(db, 1), db.query(server.sleep), insert(db, 2)]);
    const failing = failure(batch.pipe(transactional(tm, { signal: controller.signal })));
    await server.untilSleeping();
    controller.abort(boom);
    expect(await failing).to.equal(boom);
    await value(inserts(db, 3));
    expect(await committed()).to.eql([3]);
  });

  it('is stopped by a timeout', async () => {
    const { db, tm } = server.setUp();
    const batch = db.batch([insert(db, 1), db.query(server.sleep)]);
    expect(await failure(batch.pipe(transactional(tm, { timeout: 40 })))).to.be.instanceOf(
      TransactionTimeoutError,
    );
    await tm.drain();
    expect(await committed()).to.eql([]);
  });

  it('never commits a test transaction', async () => {
    const { db, tm } = server.setUp();
    const test = new TestTransaction(db);
    await test.begin();
    try {
      await value(inserts(db, 1, 2).pipe(transactional(tm)));
      await failure(inserts(db, 3, 1));
      expect(server.rowsOf(await value(db.query('select id from item order by id')))).to.eql([
        { id: 1 },
        { id: 2 },
      ]);
    } finally {
      await test.end();
    }
    expect(await committed()).to.eql([]);
  });

  if (!server.isOneRoundTrip) return;

  it('takes one round trip with BEGIN and COMMIT, and one more for each thing that must come between', async () => {
    const { db, tm, requests } = await server.setUpCounted();
    let id = 0;
    const batch = () => inserts(db, ++id, ++id);
    const tripsOf = async (source: Observable<unknown>) => {
      const before = requests();
      await values(source);
      return requests() - before;
    };
    await tripsOf(batch());
    expect(await tripsOf(batch()), 'by itself').to.equal(1);
    expect(await tripsOf(batch().pipe(transactional(tm, { isolation: 'SERIALIZABLE', retry: 3 })))).to.equal(
      1,
    );
    expect(
      await tripsOf(tm.execute((tx) => (tx.afterCommit(() => undefined), batch()))),
      'afterCommit',
    ).to.equal(1);
    expect(
      await tripsOf(tm.execute((tx) => (tx.beforeCommit(() => undefined), batch()))),
      'beforeCommit',
    ).to.equal(2);
    expect(await tripsOf(concat(batch(), batch()).pipe(transactional(tm))), 'two batches').to.equal(3);
    expect(await committed()).to.eql(ids(id));
  });
}

/** It takes longer than the rest together, so it runs for one set-up of each server. */
export function largeBatchBehaviour(server: BatchServer): void {
  it('runs 10,000 statements whose requests and replies both outgrow the socket buffers', async function () {
    this.timeout(120_000);
    const { db } = server.setUp();
    const textOf = (id: number) => String(id).padEnd(1_000, '.');
    const echo = (id: number) =>
      db.query(`select concat(${server.placeholder}, '') as echo`.replace('$1', '$1::text'), [textOf(id)]);
    const results = await value<unknown[]>(db.batch(ids(10_000).map(echo)));
    const echoes = results.map((result) => (server.rowsOf(result)[0] as { echo: string }).echo);
    expect(echoes).to.have.length(10_000);
    expect(echoes.findIndex((text, index) => text !== textOf(index + 1))).to.equal(-1);
  });
}
