import { expect } from 'chai';
import { concat } from 'rxjs';
import { transactional } from '../../../lib';
import { PG_PATHS, setUp, SLEEP } from '../../support/fixture';
import * as mysql from '../../support/mysql';
import { boom, failure, swallow, values } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { committed, untilSleeping } from '../../support/server';
import { batchBehaviour, type BatchServer, largeBatchBehaviour } from './batch-behaviour';

const throwing = (error: Error) => (): never => {
  throw error;
};

const postgres = ({ pool, adapter }: (typeof PG_PATHS)[string]): BatchServer => ({
  setUp: () => setUp({ max: 1, pool, adapter }),
  async setUpCounted() {
    const proxy = await startProxy();
    return { ...setUp({ max: 1, pool: { ...pool, ...proxy.pool }, adapter }), requests: proxy.requests };
  },
  isOneRoundTrip: !adapter?.separateBegin,
  placeholder: '$1',
  duplicateCode: '23505',
  readOnlyCode: '25006',
  sleep: SLEEP,
  rowsOf: ({ rows }) => rows,
  unreadable: (db, error) => db.query({ text: 'select 1', types: { getTypeParser: () => throwing(error) } }),
  unsendable: (error) => ({ toPostgres: throwing(error) }),
  committed,
  untilSleeping,
});

const PATHS = { ...PG_PATHS, 'with separateBegin': { adapter: { separateBegin: true } } };
for (const [path, setup] of Object.entries(PATHS))
  describe(`batch() on PostgreSQL, ${path}`, () => batchBehaviour(postgres(setup)));
describe('a large batch() on PostgreSQL', () => largeBatchBehaviour(postgres({})));

for (const [path, setup] of Object.entries(PATHS)) {
  describe(`a row of a batch that cannot be decoded on PostgreSQL, ${path},`, () => {
    it('fails the transaction with that cause, unless a savepoint undoes the batch', async () => {
      const server = postgres(setup);
      const { db, tm } = server.setUp();
      const insert = (id: number) => db.query('insert into item (id) values ($1)', [id]);
      const batch$ = db.batch([insert(1), server.unreadable(db, boom), insert(2)]);
      const error = await failure(batch$.pipe(swallow, transactional(tm)));
      expect([error.code, error.cause]).to.eql(['UNEXPECTED_ROLLBACK', boom]);
      const nested$ = batch$.pipe(transactional(tm, { propagation: 'NESTED' }), swallow);
      await values(concat(nested$, insert(3)).pipe(transactional(tm)));
      expect(await committed()).to.eql([3]);
    });
  });
}

const mysqlWith = ({ pool, adapter }: { pool?: object; adapter?: object }): BatchServer => ({
  setUp: () => mysql.setUp({ max: 1, pool, adapter }),
  async setUpCounted() {
    const proxy = await mysql.startProxy();
    return {
      ...mysql.setUp({ max: 1, pool: { ...pool, ...proxy.pool }, adapter }),
      requests: proxy.requests,
    };
  },
  isOneRoundTrip: !!(pool ?? adapter),
  placeholder: '?',
  duplicateCode: 'ER_DUP_ENTRY',
  readOnlyCode: 'ER_CANT_EXECUTE_IN_READ_ONLY_TRANSACTION',
  sleep: mysql.SLEEP,
  rowsOf: ([rows]) => rows,
  unreadable: (db, error) => db.query({ sql: 'select 1', typeCast: throwing(error) }),
  unsendable: (error) => ({ toSqlString: throwing(error) }),
  committed: mysql.committed,
  untilSleeping: mysql.untilSleeping,
});

for (const [path, setup] of Object.entries(mysql.BATCH_PATHS))
  mysql.describeMysql(`batch() on MySQL, sent ${path}`, () => batchBehaviour(mysqlWith(setup)));
