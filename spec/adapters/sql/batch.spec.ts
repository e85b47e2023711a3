import { PG_PATHS, setUp, SLEEP } from '../../support/fixture';
import * as mysql from '../../support/mysql';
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
