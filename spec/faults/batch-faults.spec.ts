/** Cuts or stalls the connection before and after each exchange of a batch. The cases run side by side. */
import { expect } from 'chai';
import { concat, EMPTY, type Observable } from 'rxjs';
import { CommitOutcomeUnknownError } from '../../lib';
import { PG_PATHS, setUp } from '../support/fixture';
import * as mysql from '../support/mysql';
import { values, watch } from '../support/observe';
import { startProxy } from '../support/proxy';
import { type Fault, FAULTS } from '../support/relay';
import { committed } from '../support/server';

/** It is also how long a stalled COMMIT is waited for. */
const adapter = { acquireTimeout: 4_000 };

interface Database {
  open(): Promise<{ db; tm; reported: unknown[]; on(text: string, fault: Fault): Promise<void> }>;
  committed(): Promise<number[]>;
  /** The server answers each statement as it ends, so a fault in the reply can come before COMMIT has run. */
  readonly answersEarly?: boolean;
}

interface Exchange {
  /** A text that only the request of that exchange holds. */
  readonly text: string;
  readonly hasCommit: boolean;
  /** Whether an operator follows the batch, so that COMMIT goes by itself. */
  readonly isFollowed?: boolean;
  readonly fails?: boolean;
}

const EXCHANGES: Record<string, Exchange> = {
  'a batch with its COMMIT': { text: 'insert', hasCommit: true },
  'a batch without it': { text: 'insert', hasCommit: false, isFollowed: true },
  'the COMMIT after a batch': { text: 'COMMIT', hasCommit: true, isFollowed: true },
  'the ROLLBACK after a failed batch': { text: 'ROLLBACK', hasCommit: false, fails: true },
};

/** Runs one batch into `fault`, and then a second one on the same pool. */
async function strike(database: Database, exchange: Exchange, fault: Fault, base: number) {
  const { db, tm, on, reported } = await database.open();
  const inserts = (...ids: number[]): Observable<unknown> =>
    db.batch(ids.map((id) => db.query(`insert into item (id) values (${base + id})`)));
  const impatience = new AbortController();
  const struck = on(exchange.text, fault).then(() => {
    // A stall ends only when somebody stops waiting.
    if (fault.startsWith('stall')) impatience.abort(new Error('out of patience'));
  });
  const batch = inserts(1, exchange.fails ? 1 : 2);
  let outcome;
  const run = watch(
    tm.execute(
      (tx) => {
        tx.afterCompletion((heard) => (outcome = heard));
        return exchange.isFollowed ? concat(batch, EMPTY) : batch;
      },
      { signal: impatience.signal },
    ),
  );
  const [{ error }] = await Promise.all([run.ended, struck]);
  await tm.drain();
  await values(inserts(9));
  reported.splice(0);
  const rows = (await database.committed())
    .filter((id) => id > base && id < base + 10)
    .map((id) => id - base);
  return { error, outcome, seen: run.seen, rows };
}

function describeFaults(databases: Record<string, Database>) {
  const cases = Object.entries(databases).flatMap(([path, database]) =>
    Object.entries(EXCHANGES).flatMap(([name, exchange]) =>
      FAULTS.map((fault) => ({ title: `${fault} at ${name}, ${path}`, database, exchange, fault })),
    ),
  );
  let results: PromiseSettledResult<Awaited<ReturnType<typeof strike>>>[];

  before(async function () {
    this.timeout(60_000);
    results = await Promise.allSettled(
      cases.map(({ database, exchange, fault }, index) => strike(database, exchange, fault, index * 10)),
    );
  });

  for (const [index, { title, database, exchange, fault }] of cases.entries()) {
    const expected = exchange.hasCommit ? 'unknown' : 'rolled-back';

    it(`is '${expected}' after ${title}, and the pool serves the next one`, () => {
      const result = results[index];
      if (result.status === 'rejected') throw result.reason;
      const { error, outcome, seen, rows } = result.value;
      expect(outcome).to.equal(expected);
      expect(seen).to.eql([]);
      expect(error).to.be.instanceOf(Error);
      expect(error instanceof CommitOutcomeUnknownError).to.equal(exchange.hasCommit);
      const hasArrived = exchange.hasCommit && fault.endsWith('reply');
      const isOpen = hasArrived && database.answersEarly && !exchange.isFollowed;
      expect(rows.join()).to.be.oneOf(isOpen ? ['1,2,9', '9'] : [hasArrived ? '1,2,9' : '9']);
    });
  }
}

const postgres = (setup): Database => ({
  async open() {
    const { pool, on } = await startProxy();
    return { ...setUp({ max: 1, pool: { ...setup.pool, ...pool }, adapter }), on };
  },
  committed,
});

describe('a PostgreSQL batch on a failing network', () =>
  describeFaults({ 'by default': postgres({}), pipelined: postgres(PG_PATHS.pipelined) }));

const mysqlWith = (setup): Database => ({
  async open() {
    const { pool, on } = await mysql.startProxy();
    return {
      ...mysql.setUp({ max: 1, pool: { ...setup.pool, ...pool }, adapter: { ...setup.adapter, ...adapter } }),
      on,
    };
  },
  committed: mysql.committed,
  answersEarly: true,
});

mysql.describeMysql('a MySQL batch on a failing network', () =>
  describeFaults({
    'with multipleStatements': mysqlWith({ pool: { multipleStatements: true } }),
    'with combineStatements': mysqlWith({ adapter: { combineStatements: true } }),
  }),
);
