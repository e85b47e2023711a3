/**
 * Cuts or stalls the connection before and after each exchange of a transaction. A stall takes seconds to
 * be given up, so all of a database's cases run side by side, each with a proxy, a pool and ids of its own.
 */
import { expect } from 'chai';
import { catchError, concat, defer, EMPTY, merge, type Observable, of, throwError } from 'rxjs';
import { CommitOutcomeUnknownError, type Isolation, transactional } from '../../lib';
import { PG_PATHS, setUp } from '../support/fixture';
import * as mongodb from '../support/mongodb';
import * as mysql from '../support/mysql';
import { boom, boom$, values, watch } from '../support/observe';
import { startProxy } from '../support/proxy';
import { type Fault, FAULTS } from '../support/relay';
import { committed, until } from '../support/server';

/** It is also how long a stalled COMMIT is waited for. */
const adapter = { acquireTimeout: 4_000 };

interface Database {
  isolation: Isolation;
  /** A text that only the request of that exchange holds, when its turn comes. */
  exchanges: Record<string, string>;
  open(): Promise<{
    tm;
    reported;
    insert(id: number): Observable<unknown>;
    on(text: string, fault: Fault);
    isEnded?();
  }>;
  committed(): Promise<number[]>;
}

const SAVEPOINTS = { SAVEPOINT: 'SAVEPOINT', RELEASE: 'RELEASE', 'ROLLBACK TO': 'ROLLBACK TO' };

const postgres = (setup): Database => ({
  isolation: 'REPEATABLE_READ',
  exchanges: {
    BEGIN: 'BEGIN',
    // A prepared statement's text is sent once, but the Describe of its portal every time.
    statement: 'D\0\0\0\x06P',
    ...SAVEPOINTS,
    COMMIT: 'COMMIT',
    ROLLBACK: 'ROLLBACK\0',
  },
  async open() {
    const { pool, on } = await startProxy();
    return {
      ...setUp({ max: 1, pool: { ...setup.pool, ...pool }, adapter: { ...setup.adapter, ...adapter } }),
      on,
    };
  },
  committed,
});

const mysqlWith = (options): Database => ({
  isolation: 'READ_COMMITTED',
  exchanges: {
    'SET TRANSACTION': 'SET TRANSACTION',
    BEGIN: 'START TRANSACTION',
    statement: 'insert',
    SAVEPOINT: 'SAVEPOINT',
    'ROLLBACK TO': 'ROLLBACK TO',
    COMMIT: 'COMMIT',
    ROLLBACK: 'ROLLBACK',
  },
  async open() {
    const { pool, on } = await mysql.startProxy();
    return { ...mysql.setUp({ max: 1, pool: { ...pool, ...options }, adapter }), on };
  },
  committed: mysql.committed,
});

const MONGODB: Database = {
  isolation: 'SNAPSHOT',
  exchanges: {
    BEGIN: 'startTransaction',
    statement: 'insert',
    COMMIT: 'commitTransaction',
    ROLLBACK: 'abortTransaction',
  },
  async open() {
    const fixture = await mongodb.setUp({ max: 1, adapter });
    const isEnded = () => fixture.proxy.openTransactions() === 0;
    return { ...fixture, on: fixture.proxy.on, isEnded };
  },
  committed: mongodb.committed,
};

/** Runs one transaction into `fault`, and then a second one on the same pool. */
async function strike(database: Database, exchange: string, fault: Fault, base: number) {
  const { tm, insert, on, reported, isEnded = () => true } = await database.open();
  const nested = (source) =>
    source.pipe(
      transactional(tm, { propagation: 'NESTED' }),
      catchError((error) => (error === boom ? EMPTY : throwError(() => error))),
    );
  const impatience = new AbortController();
  let hasStruck = false;
  const arm$ = () => {
    void on(database.exchanges[exchange], fault).then(() => {
      hasStruck = true;
      // A stall ends only when somebody stops waiting.
      if (fault.startsWith('stall')) impatience.abort(new Error('out of patience'));
    });
    return EMPTY;
  };
  const armAt = (...names: string[]) => (names.includes(exchange) ? defer(arm$) : EMPTY);

  const hasSavepoints = 'SAVEPOINT' in database.exchanges;
  const work$ = concat(
    armAt('SET TRANSACTION', 'BEGIN'),
    insert(base + 1),
    armAt('statement', ...Object.keys(SAVEPOINTS)),
    hasSavepoints ? nested(insert(base + 2)) : insert(base + 2),
    hasSavepoints ? nested(concat(insert(base + 3), boom$)) : EMPTY,
    merge(insert(base + 4), insert(base + 5)),
    armAt('COMMIT', 'ROLLBACK'),
    exchange === 'ROLLBACK' ? boom$ : of('done'),
  );
  let outcome;
  const run = watch(
    tm.execute(
      (tx) => {
        tx.afterCompletion((heard) => (outcome = heard));
        return work$;
      },
      { isolation: database.isolation, signal: impatience.signal },
    ),
  );
  const { completed, error } = await run.ended;
  await tm.drain();
  await values(insert(base + 9).pipe(transactional(tm)));
  reported.splice(0);
  // The SQL servers end a transaction with its connection, which the check after each spec confirms.
  await until('the server has heard of the ending', isEnded);
  const rows = (await database.committed())
    .filter((id) => id > base && id < base + 10)
    .map((id) => id - base);
  return { hasStruck, completed, error, outcome, seen: run.seen, rows };
}

function describeFaults(database: Database, { retriesCommit = false } = {}) {
  const cases = Object.keys(database.exchanges).flatMap((exchange) =>
    FAULTS.map((fault) => ({ exchange, fault })),
  );
  let results: PromiseSettledResult<Awaited<ReturnType<typeof strike>>>[];

  before(async function () {
    this.timeout(60_000);
    results = await Promise.allSettled(
      cases.map(({ exchange, fault }, index) => strike(database, exchange, fault, index * 10)),
    );
  });

  for (const [index, { exchange, fault }] of cases.entries()) {
    const isAnswered = exchange === 'COMMIT' && retriesCommit && !fault.startsWith('stall');
    const expected = isAnswered ? 'committed' : exchange === 'COMMIT' ? 'unknown' : 'rolled-back';
    const isWritten = isAnswered || (exchange === 'COMMIT' && fault.endsWith('reply'));

    it(`is '${expected}' after ${fault} at ${exchange}, as the data allow, and the pool serves the next one`, () => {
      const result = results[index];
      if (result.status === 'rejected') throw result.reason;
      const { hasStruck, completed, error, outcome, seen, rows } = result.value;
      expect(hasStruck, 'the fault has struck').to.equal(true);
      expect(outcome).to.equal(expected);
      expect(completed).to.equal(expected === 'committed');
      expect(seen.at(-1)).to.equal(completed ? 'done' : undefined);
      expect(error instanceof CommitOutcomeUnknownError).to.equal(expected === 'unknown');
      if (exchange === 'ROLLBACK') expect(error).to.equal(boom);
      expect(rows).to.eql(isWritten ? [1, 2, 4, 5, 9] : [9]);
    });
  }
}

for (const [path, setup] of Object.entries(PG_PATHS)) {
  describe(`a PostgreSQL transaction, ${path}, on a failing network`, () => describeFaults(postgres(setup)));
}
for (const options of [{}, { multipleStatements: true }]) {
  mysql.describeMysql(`a MySQL transaction with ${JSON.stringify(options)} on a failing network`, () =>
    describeFaults(mysqlWith(options)),
  );
}
mongodb.describeMongodb('a MongoDB transaction on a failing network', () =>
  describeFaults(MONGODB, { retriesCommit: true }),
);
