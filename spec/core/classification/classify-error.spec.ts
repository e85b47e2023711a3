import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { MongoNetworkError, MongoServerError } from 'mongodb';
import names from '../../../node_modules/mysql2/lib/constants/errors';
import { classifyError } from '../../../lib';
import { MYSQL_ERRORS } from '../../../lib/core/classification/mysql-errors';
import { POSTGRESQL_ERRORS } from '../../../lib/core/classification/postgresql-errors';

const errorWith = (fields: object, message = 'failed') => Object.assign(new Error(message), fields);
const pgError = (code: string, message?: string) => errorWith({ severity: 'ERROR', code }, message);
const mysqlError = (errno: number, sqlMessage: string, sqlState = 'HY000') =>
  errorWith({ errno, sqlState, sqlMessage }, sqlMessage);

describe('classifyError', () => {
  it('gives undefined for whatever else can be thrown, and never throws', () => {
    const cycle = errorWith({});
    cycle.cause = errorWith({ cause: cycle });
    const revoked = Proxy.revocable({}, {});
    revoked.revoke();
    const endless = () => Object.defineProperty({}, 'cause', { get: endless });
    for (const thrown of [
      undefined,
      null,
      1062,
      '23505',
      Symbol(),
      () => 1,
      Object.create(null),
      cycle,
      revoked.proxy,
      endless(),
    ])
      expect(classifyError(thrown)).to.equal(undefined);
  });

  it('looks past a wrapper whose getter throws, and leaves a frozen error alone', () => {
    const cause = Object.freeze(pgError('40P01'));
    const wrapper = Object.defineProperty({ cause }, 'code', { get: () => expect.fail() });
    expect(classifyError(wrapper)).to.eql({ kind: 'deadlock' });
  });

  it("does not take others' errors with a like code for the database's", () => {
    for (const fields of [
      { code: '23505' },
      { code: '40001', severity: 'warning' },
      { code: 'constructor', severity: 'ERROR' },
      { code: 11000 },
      { errno: 1062, code: 'ER_DUP_ENTRY' },
      { code: 'ECONNRESET', errno: -104, syscall: 'read' },
      { cause: errorWith({ code: 'ECONNREFUSED', syscall: 'connect' }) },
      { original: errorWith({ code: 'ETIMEDOUT' }) },
      { fatal: true },
      { code: 'P2002', cause: { kind: 'ConnectionClosed' } },
    ])
      expect(classifyError(errorWith(fields)), JSON.stringify(fields)).to.equal(undefined);
  });

  it('retries only deadlocks and write conflicts that end the transaction', () => {
    const retried = (table) => [...table].filter(([, { isTransient }]) => isTransient).map(([code]) => code);
    expect(retried(POSTGRESQL_ERRORS)).to.eql(['40001', '40P01']);
    expect(retried(MYSQL_ERRORS)).to.eql([1020, 1213, 3101]);
  });

  it("has each of MySQL's numbers under the name that mysql2 lists for it", () => {
    const source = readFileSync(require.resolve('../../../lib/core/classification/mysql-errors'), 'utf8');
    const rows = [...source.matchAll(/\[(\d+), .* \/\/ (ER_\w+)/g)].filter(([, errno]) => errno !== '1927');
    expect(rows.length).to.be.above(40);
    for (const [, errno, name] of rows) expect(names[errno], errno).to.equal(name);
  });

  describe('with errors as servers that the specs lack would give them', () => {
    const IDLE = 'The client was disconnected by the server because of inactivity.';
    const E11000 = 'E11000 duplicate key error collection: shop.old.users index: email_1';
    const CASES: Record<string, [unknown, object | undefined]> = {
      "MySQL 8's key, which has its table in front": [
        mysqlError(1062, "Duplicate entry 'a' for key 'b.c' for key 'users.email'", '23000'),
        { kind: 'unique-violation', table: 'users', constraint: 'email' },
      ],
      'a message that was cut off inside the value': [
        mysqlError(1062, `Duplicate entry '${'\\0416'.repeat(95)}' for key 'secret'`, '23000'),
        { kind: 'unique-violation' },
      ],
      "MySQL 8's check": [
        mysqlError(3819, "Check constraint 'is_adult' is violated."),
        { kind: 'check-violation', constraint: 'is_adult' },
      ],
      "MySQL 8's 4025, which is no check": [
        mysqlError(4025, 'AUTOEXTEND_SIZE value should be between'),
        undefined,
      ],
      "MySQL 8's 4031": [mysqlError(4031, IDLE), { kind: 'connection-lost' }],
      "MySQL 8's 4031 between statements": [
        errorWith({ code: 4031, fatal: true }, IDLE),
        { kind: 'connection-lost' },
      ],
      "MariaDB's 4031, which is about a trigger": [
        mysqlError(4031, "Referenced trigger 't' does not exist"),
        undefined,
      ],
      'a read-only server': [
        mysqlError(
          1290,
          'The MySQL server is running with the --super-read-only option so it cannot execute this statement',
        ),
        { kind: 'read-only' },
      ],
      'another option that prevents a statement': [
        mysqlError(
          1290,
          'The MySQL server is running with the --secure-file-priv option so it cannot execute this statement',
        ),
        undefined,
      ],
      "PgBouncer's loss of its server": [
        pgError('08P01', 'server conn crashed?'),
        { kind: 'connection-lost' },
      ],
      'a real protocol violation': [pgError('08P01', 'bind message supplies 1 parameters'), undefined],
      "MongoDB's duplicate key": [
        new MongoServerError({
          code: 11000,
          message: `${E11000} dup key: { email: " index: secret dup key: " }`,
        }),
        { kind: 'unique-violation', table: 'old.users', constraint: 'email_1' },
      ],
      "MongoDB's duplicate key with a collation": [
        new MongoServerError({
          code: 11000,
          message: `${E11000} collation: { locale: "en" } dup key: { email: "a" }`,
        }),
        { kind: 'unique-violation', table: 'old.users', constraint: 'email_1' },
      ],
      "MongoDB's validator": [
        new MongoServerError({ code: 121, message: 'failed' }),
        { kind: 'check-violation' },
      ],
      'a MongoDB secondary': [
        new MongoServerError({ code: 10107, message: 'not primary' }),
        { kind: 'read-only' },
      ],
      'a bulk write that lost its server': [
        new MongoServerError(new MongoNetworkError('closed')),
        { kind: 'connection-lost' },
      ],
    };

    for (const [what, [error, expected]] of Object.entries(CASES))
      it(`reads ${what}`, () => expect(classifyError(error)).to.eql(expected));
  });
});
