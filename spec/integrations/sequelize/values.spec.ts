import { expect } from 'chai';
import { DataTypes, type Options, QueryTypes, type Sequelize } from 'sequelize';
import sinon from 'sinon';
import { failure, value } from '../../support/observe';
import { onEachServer, SAMPLE } from '../orm/fixture';
import { dropLater, open } from './fixture';
import { sequelizeFor } from './subject';

const select = (sequelize: Sequelize, sql: string, more = {}) =>
  sequelize.query(sql, { type: QueryTypes.SELECT, plain: true, ...more });

onEachServer("Sequelize's values", (server) => {
  const { look } = server;
  const isPg = server.dialect === 'pg';
  const rowsOf = (result) => (isPg ? result.rows : result[0]);
  const ZONE = isPg ? "select current_setting('timezone') as zone" : 'select @@time_zone as zone';
  const SET_ZONE = isPg ? "set time zone 'Asia/Tokyo'" : "set time_zone = '+09:00'";
  const CLOCK = isPg
    ? 'select to_timestamp(0)::timestamp::text as at'
    : 'select concat(from_unixtime(0)) as at';
  const inTokyo = (db) => db.pool.on(isPg ? 'connect' : 'connection', (client) => client.query(SET_ZONE));

  /** Expects `work` to give the same on a Sequelize alone, on a joined one, and in a scope. */
  async function compare(work: (sequelize: Sequelize) => Promise<unknown>, setUp = {}, prepare?) {
    const { db, tm, sequelize } = open(server, { max: 1, ...setUp });
    prepare?.(db);
    const expected = await work(sequelizeFor(server.site(), (setUp as { options?: Options }).options));
    expect(await work(sequelize)).to.eql(expected);
    expect(await tm.run(() => work(sequelize))).to.eql(expected);
    return { db, tm, sequelize, expected };
  }

  for (const timezone of ['+00:00', '-03:30', 'America/Sao_Paulo']) {
    it(`has the time zone ${timezone} on a pool that has another, and leaves that as it was`, async () => {
      const work = async (sequelize: Sequelize) => {
        const { sample } = sequelize.models;
        await sample.destroy({ where: {} });
        await sample.create(SAMPLE);
        const text = `select concat(${isPg ? '$1::timestamptz' : '$1'}) as bound, concat(at) as at from sample`;
        const bound = await select(sequelize, text, { bind: [SAMPLE.at] });
        return [await select(sequelize, CLOCK), bound, await sample.findAll({ raw: true })];
      };
      const pool = isPg ? {} : { timezone: '+05:00' };
      // Given a name, mysql2 prints a warning and uses UTC.
      const options = { timezone, dialectOptions: timezone.includes('/') ? { timezone: 'Z' } : {} };
      const { db, tm, sequelize, expected } = await compare(work, { options, pool }, inTokyo);
      expect(expected[1]).to.have.property('at');
      const zone = async () => rowsOf(await value(db.query(ZONE)))[0].zone;
      await failure(sequelize.query('select * from nowhere'));
      const zones = [await zone(), await tm.run(() => select(sequelize, CLOCK).then(zone))];
      for (const found of zones) expect(found).to.equal(isPg ? 'Asia/Tokyo' : '+09:00');
    });
  }

  it('keeps its time zone from statements that run beside its own, and after one that is stopped', async () => {
    const pool = isPg ? { pipeline: true } : {};
    const { db, tm, sequelize } = open(server, { max: 1, options: { timezone: '+02:00' }, pool });
    const plain = async () => rowsOf(await value(db.query(CLOCK)))[0];
    const expected = [await select(sequelize, CLOCK), await plain()];
    const beside = () => Promise.all([select(sequelize, CLOCK), plain(), select(sequelize, CLOCK), plain()]);
    expect(await tm.run(async () => (await plain(), beside()))).to.eql([...expected, ...expected]);
    for (const propagation of ['REQUIRED', 'NOT_SUPPORTED'] as const) {
      const controller = new AbortController();
      const sleeping = failure(
        tm.run(() => sequelize.query(server.sleep), { propagation, signal: controller.signal }),
      );
      await server.untilSleeping();
      controller.abort();
      await sleeping;
      expect(await plain()).to.eql(expected[1]);
    }
  });

  it("keeps the pool's time zone with keepDefaultTimezone", async () => {
    const { db, sequelize } = open(server, { options: { keepDefaultTimezone: true } });
    inTokyo(db);
    expect(await select(sequelize, CLOCK)).to.eql({ at: '1970-01-01 09:00:00' });
  });

  it("does not take a transaction's time zone for the pool's, and yields to it", async () => {
    const { db, tm, sequelize } = open(server, { max: 1, options: { timezone: '+02:00' } });
    const inOtherZone = () => tm.run(() => value(db.query(SET_ZONE)).then(() => select(sequelize, CLOCK)));
    await inOtherZone();
    expect(await select(sequelize, CLOCK)).to.eql({ at: '1970-01-01 02:00:00' });
    expect(await inOtherZone()).to.eql({ at: '1970-01-01 09:00:00' });
  });

  it("sends only its own statements once it knows that the pool's zone is its own", async () => {
    const { db, sequelize } = open(server, { max: 1, options: { timezone: isPg ? 'Asia/Tokyo' : '+09:00' } });
    let native;
    db.pool.on(isPg ? 'connect' : 'connection', (client) => (native = client).query(SET_ZONE));
    await sequelize.authenticate();
    const written = sinon.spy(isPg ? native.connection.stream : native.stream, 'write');
    await select(sequelize, CLOCK);
    expect(written.args.map(([bytes]) => String(bytes)).join()).to.not.match(/time_?zone/i);
  });

  if (isPg) {
    it("parses ranges, enums, arrays and dates, whatever the pool's parsers", async () => {
      dropLater(server, 'drop type if exists mood');
      await look("create type mood as enum ('a', 'b')");
      const sql = `select int4range(1, 5) as range, array[tstzrange('2020-01-01Z', null)] as ranges, '{a,b}'::mood[]
        as moods, '2020-02-03'::date as day, array[1.10] as prices, 'infinity'::date as never, 1::bigint as big`;
      const pool = { types: { getTypeParser: () => () => 'wrong' } };
      const { expected } = await compare((sequelize) => select(sequelize, sql), { pool });
      expect(expected).to.deep.include({ moods: ['a', 'b'], day: '2020-02-03', prices: ['1.10'] });
    });

    it('escapes rightly on a pool whose strings do not conform', async () => {
      const replacements = ["a\\' || 'b\\"];
      const pool = { options: '-c standard_conforming_strings=off' };
      const { expected } = await compare(
        (sequelize) => select(sequelize, 'select ? as text', { replacements }),
        { pool },
      );
      expect(expected).to.eql({ text: replacements[0] });
    });

    it('gives a statement its searchPath, and keeps the connection', async () => {
      const options = { dialectOptions: { prependSearchPath: true } };
      const sql = 'select current_schema::text as name';
      const work = async (sequelize: Sequelize) => [
        await select(sequelize, sql, { searchPath: 'information_schema, public' }),
        await select(sequelize, sql),
      ];
      const { db, tm, sequelize, expected } = await compare(work, { options });
      expect(expected[0]).to.eql({ name: 'information_schema' });
      const session = async () => (await value(db.query('select current_schema, pg_backend_pid()'))).rows;
      const before = await session();
      expect(await tm.run(() => select(sequelize, sql, { searchPath: 'pg_catalog' }).then(session))).to.eql(
        before,
      );
      expect(await session()).to.eql(before);
    });
    return;
  }

  const NUMBERS =
    "select 5 + 0 * $1 as n, 9007199254740993 as big, 1.50 as price, date('2020-02-03') as day, ':a' as a";
  const numbers = async (sequelize: Sequelize) => [
    await select(sequelize, NUMBERS, { bind: [1] }),
    await select(sequelize, NUMBERS.replace('$1', '1')),
  ];

  it("parses as Sequelize does, whatever the pool's typeCast and shape of rows", async () => {
    const { expected } = await compare(numbers, { pool: { typeCast: () => 'wrong', rowsAsArray: true } });
    expect(expected[1]).to.include({ big: '9007199254740993', price: '1.50', day: '2020-02-03' });
  });

  it("refuses ROW_COUNT() where it would be the time zone's", async () => {
    const { tm, sequelize } = open(server, { options: { timezone: '+02:00' } });
    const error = await failure(tm.run(() => sequelize.query('select row_count()')));
    expect(error.message).to.match(/Sequelize's time zone/);
  });

  it('follows its dialectOptions', async () => {
    const { expected } = await compare(numbers, { options: { dialectOptions: { bigNumberStrings: true } } });
    expect(expected[1]).to.include({ big: '9007199254740993' });
  });

  for (const pool of [{}, { flags: ['-FOUND_ROWS'] }]) {
    it(`counts changed rows only, on a pool with ${JSON.stringify(pool)}`, async () => {
      dropLater(server, 'drop table if exists tags');
      await look(
        'create table tags (id int primary key auto_increment, name varchar(9) unique, note varchar(9))',
      );
      const work = async (sequelize: Sequelize) => {
        const { wallet } = sequelize.models;
        const attributes = { name: { type: DataTypes.STRING, unique: true }, note: DataTypes.STRING };
        const tag = sequelize.define('tag', attributes, { timestamps: false });
        for (const model of [wallet, tag]) await model.destroy({ where: {} });
        const seen: unknown[] = [];
        for (const balance of [1, 1, 2]) seen.push((await wallet.upsert({ id: 1, balance }))[1]);
        for (const note of [null, null, 'a', 'A', 'A']) {
          const [row, isCreated] = await tag.upsert({ name: 'x', note });
          seen.push([isCreated, row.get('id') === (await tag.findOne()).get('id')]);
        }
        await wallet.create({ id: 2, balance: 3 });
        seen.push(await wallet.update({ balance: 3 }, { where: {} }));
        const bulk =
          'insert into wallet values (1, 3), (2, 4), (3, 0) on duplicate key update balance = values(balance)';
        seen.push((await sequelize.query(bulk, { type: QueryTypes.INSERT }))[1]);
        return seen;
      };
      const { expected } = await compare(work, { pool });
      expect(expected.slice(0, 3)).to.eql([true, false, false]);
      expect(expected.slice(-2)).to.eql([[1], 3]);
    });
  }
});
