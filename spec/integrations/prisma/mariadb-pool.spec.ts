import { expect } from 'chai';
import sinon from 'sinon';
import { MysqlAdapter } from '../../../lib/adapters/mysql';
import { joinPrisma } from '../../../lib/integrations/prisma';
import { afterSpec, manage } from '../../support/clean-up';
import { failure, ids } from '../../support/observe';
import { adapterFor, ORM_SERVERS, poolFor } from '../orm/fixture';
import { generated } from './client';
import { fail, open, wallet } from './fixture';
import { clientOn, driverAdapter } from './subject';

const server = ORM_SERVERS.find(({ dialect }) => dialect === 'mysql')!;
const { look, site } = server;

/** A column's type, and a value for it. */
const COLUMNS = [
  ['tinyint', '-5'],
  ['boolean', 'true'],
  ['smallint unsigned', '65535'],
  ['mediumint', '-8388608'],
  ['int', '-2147483648'],
  ['int unsigned', '4294967295'],
  ['bigint', '-9007199254740993'],
  ['bigint', '7'],
  ['bigint unsigned', '18446744073709551615'],
  ['decimal(30, 10)', '12345678901234567890.0123456789'],
  ['float', '1.1'],
  ['double', '0.1'],
  ['bit(1)', '1'],
  ['bit(12)', '2049'],
  ['year', '2024'],
  ['date', "'2024-03-10'"],
  ['time(3)', "'01:30:00.120'"],
  ['time', "'00:00:00'"],
  ['datetime', "'2024-03-10 00:00:00'"],
  ['datetime(6)', "'2024-03-10 02:30:00.012345'"],
  ['timestamp(3) null', "'2024-03-10 01:30:00.123'"],
  ['char(3)', "'a'"],
  ['varchar(9) character set utf8mb4', "'é😀'"],
  ['text', "'it''s'"],
  ['varbinary(4)', "x'00ff'"],
  ['blob', "x'c328'"],
  ["enum('a', 'b')", "'b'"],
  ['point', 'point(1, 2)'],
];

/** Options with which mysql2 would give other values. */
const ODD_POOL = {
  decimalNumbers: true,
  nestTables: true,
  timezone: '+05:00',
  namedPlaceholders: true,
  typeCast: () => 0,
};

server.describe('Prisma on mysql2', () => {
  before(server.createTables);
  beforeEach(() => afterSpec('data', server.emptyTables));

  for (const useTextProtocol of [false, true]) {
    it(`reads every type as on the mariadb driver, ${useTextProtocol ? 'as text' : 'in binary'}`, async () => {
      await look(`create table prisma_types (${COLUMNS.map(([type], index) => `c${index} ${type}`)})`);
      afterSpec('data', () => look('drop table prisma_types'));
      await look(
        `insert into prisma_types values (${COLUMNS.map(([, value]) => value)}), (${COLUMNS.map(() => 'null')})`,
      );
      const read = async (target, join = (prisma) => prisma) => {
        const adapter = await driverAdapter(site(), target, { useTextProtocol });
        return join(await clientOn(site(), target, { adapter }))
          .$queryRaw`select *, ${"it's ?"} as text from prisma_types`;
      };
      const expected = await read(site().url);
      expect(expected).to.have.length(2);
      for (const options of [{}, ODD_POOL]) {
        const db = adapterFor(site(), options);
        expect(await read(db.pool, (prisma) => joinPrisma(prisma, manage(db).tm))).to.eql(expected);
      }
    });
  }

  it('binds values as the mariadb driver does', async () => {
    const { Prisma } = await generated('mysql');
    const [{ prisma }, alone] = [await open(server), await clientOn(site(), site().url)];
    const values = [
      1,
      -7,
      2 ** 31,
      0.1,
      2n ** 60n + 1n,
      true,
      null,
      "?'",
      new Date(0),
      Buffer.from([0xc3, 0x28, 0xff]),
      new Prisma.Decimal('0.1'),
    ];
    const read = (client, value) =>
      client.$queryRaw`select /* ? */ '?' as mark, concat(${value}) as text, 9007199254740993 + ${value} as big,
        0.1 * ${value} as exact limit ${0}, ${5}`;
    for (const value of values)
      expect(await read(prisma, value), String(value)).to.eql(await read(alone, value));
    const echo = (client) =>
      client.$queryRaw`select ${1} as one, ${-2147483648} as low, ${2n} as big, ${{ a: 1 }} as json`;
    expect(await echo(prisma)).to.eql(await echo(alone));
  });

  it("gives a raw query's JSON as a value, if mysql2 tells it from text", async () => {
    const { db, prisma } = await open(server, { pool: { jsonStrings: true } });
    await prisma.sample.create({ data: { id: 1, data: ['é'] } });
    const [, [{ extendedFormat }]] = await db.pool.query('select data from sample');
    expect(await prisma.$queryRaw`select data from sample`).to.eql([
      { data: extendedFormat ? ['é'] : '["é"]' },
    ]);
  });

  it('finds a row through its index, though the parameter is cast', async () => {
    const { prisma } = await open(server);
    await look('insert into wallet values (1, 0), (2, 0)');
    const [plan] = await prisma.$queryRaw`explain select * from wallet where id = ${2}`;
    expect(plan).to.include({ type: 'const', key: 'PRIMARY' });
  });

  it('adds to a BIGINT without losing digits, and pages', async () => {
    const { prisma } = await open(server);
    await prisma.sample.createMany({ data: ids(3).map((id) => ({ id, big: 2n ** 60n })) });
    await prisma.sample.update({ where: { id: 2 }, data: { big: { increment: 1n } } });
    const page = await prisma.sample.findMany({
      skip: 1,
      take: 1,
      orderBy: { id: 'asc' },
      select: { big: true },
    });
    expect(page).to.eql([{ big: 2n ** 60n + 1n }]);
  });

  it('keeps a bounded number of statements prepared', async () => {
    const { db, prisma } = await open(server, { max: 1 });
    for (const round of [1, 2])
      for (const n of ids(110)) await prisma.$queryRawUnsafe(`select ${n}, ?`, round);
    const [rows] = await db.pool.query(
      "show session status where variable_name in ('Com_stmt_prepare', 'Com_stmt_close')",
    );
    expect(Object.fromEntries(rows.map((row) => Object.values(row)))).to.eql({
      Com_stmt_prepare: '120',
      Com_stmt_close: '20',
    });
  });

  it('gives the rows of a procedure', async () => {
    const { prisma } = await open(server);
    await look('create procedure prisma_answer() select 42 as answer');
    afterSpec('data', () => look('drop procedure prisma_answer'));
    expect(await prisma.$queryRaw`call prisma_answer()`).to.eql([{ answer: 42 }]);
  });

  it('asks the server for lateral joins only under the preview feature, and outside any transaction', async () => {
    const pool = poolFor(site(1));
    const db = new MysqlAdapter(pool, { requireTransaction: true });
    const { tm } = manage(db);
    const asked = sinon.spy(pool.pool, 'query');
    for (const [previewFeatures, count] of [
      [[], 0],
      [['relationJoins'], 1],
    ] as const) {
      const prisma = await clientOn(site(), db.pool);
      prisma._engineConfig.previewFeatures = previewFeatures;
      joinPrisma(prisma, tm);
      const work = async () => (await db.pool.query('select 1'), prisma.wallet.count());
      expect(await tm.run(work)).to.equal(0);
      expect(asked.args.filter(([{ sql }]) => sql.includes('LATERAL'))).to.have.length(count);
    }
  });

  it('joins on db.pool in callback style', async () => {
    const db = adapterFor(site());
    const { tm } = manage(db);
    const prisma = joinPrisma(await clientOn(site(), db.pool.pool), tm);
    await failure(tm.run(() => prisma.wallet.create(wallet(1)).then(fail)));
    await prisma.wallet.create(wallet(2));
    expect(await server.committed()).to.eql([2]);
  });
});
