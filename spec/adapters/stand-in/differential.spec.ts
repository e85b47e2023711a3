import { once } from 'node:events';
import { expect } from 'chai';
import { createQuery } from 'mysql2';
import { Query } from 'pg';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { setUp } from '../../support/fixture';
import * as mysql from '../../support/mysql';
import { failure } from '../../support/observe';
import { SERVERS } from './servers';

/** What a caller can tell of a result or an error. */
async function outcomeOf(work: () => unknown) {
  const plain = (given) =>
    JSON.parse(
      JSON.stringify(given ?? null, (key, each) =>
        /^_|^(serverStatus|RowCtor|rowAsArray)$/.test(key) ? undefined : each,
      ),
    );
  try {
    return { result: plain(await work()) };
  } catch (error) {
    return { error: { ...plain({ ...error }), name: error.name, message: error.message } };
  }
}

/** Gives each input to the driver's pool and to `db.pool`: with no transaction, and with one that is rolled back. */
function compare(server, inputs: Record<string, (pool, connection) => unknown>) {
  for (const [title, input] of Object.entries(inputs)) {
    const usesConnection = input.length === 2;
    const run = async (pool, isOwn = false) => {
      if (!usesConnection) return outcomeOf(() => input(pool, undefined));
      const connection = await server.connect(pool);
      if (isOwn) await connection.query('begin');
      const outcome = await outcomeOf(() => input(pool, connection));
      if (isOwn) await connection.query('rollback');
      connection.release();
      return outcome;
    };

    it(`does as the driver's pool does with ${title}`, async () => {
      const [theirs, ours] = [server.setUp({ max: 1 }), server.setUp({ max: 1 })];
      const expected = await run(theirs.pool);
      const written = await server.committed();
      await server.look('delete from item');
      expect(await run(ours.db.pool)).to.eql(expected);
      // This waits for the one connection, which may come back after its last error was heard.
      await ours.db.pool.query('select 1');
      expect(await server.committed()).to.eql(written);
      await server.look('delete from item');
      if (title.includes('BEGIN')) return;
      const inScope = await ours.tm.run((tx) => (tx.setRollbackOnly(), run(ours.db.pool)));
      expect(inScope, 'in a scope').to.eql(expected);
      if (usesConnection)
        expect(await run(ours.db.pool, true), 'after BEGIN').to.eql(await run(theirs.pool, true));
      expect(await server.committed()).to.eql([]);
    });
  }
}

/** The same arguments for the pool and for one of its connections. */
function onBoth(method: string, calls: Record<string, () => unknown[]>) {
  return Object.fromEntries(
    Object.entries(calls).flatMap(([title, args]) => [
      [`${method}() of ${title}`, (pool) => pool[method](...args())],
      [`a connection's ${method}() of ${title}`, (_, connection) => connection[method](...args())],
    ]),
  );
}

async function eventsOf(emitter, names: string[]) {
  const seen: unknown[] = [];
  for (const name of names) emitter.on(name, (first) => seen.push([name, first?.message ?? first]));
  await new Promise((done) => emitter.on('end', done).on('error', done));
  return seen;
}

const calledBack = (start) =>
  new Promise((done) => start((error, result) => done([error?.message ?? null, result])));

class Template {
  values = [7];
  get text() {
    return 'select $1::int as n';
  }
  get rowMode() {
    return 'array';
  }
}

describe("db.pool beside pg's pool", () => {
  compare(SERVERS[0], {
    ...onBoth('query', {
      'values of many types': () => [
        'select $1::int8 as a, $2::jsonb as b, $3::bytea as c, $4::timestamptz as d, $5::text[] as e',
        ['9007199254740993', { a: [1] }, Buffer.from('é'), new Date(0), ["it's", null]],
      ],
      'a write': () => ['insert into item values ($1) returning id', [1]],
      'several statements': () => ['select 1 as a; select 2 as b;'],
      'an empty text': () => [''],
      'a comment': () => ['-- commit'],
      'a syntax error': () => ['selekt 1'],
      'a violated constraint': () => ['insert into item values (1), (1)'],
      'a missing value': () => ['select $1::int'],
      'a value too many': () => ['select $1::int', [1, 2]],
      'values: false': () => [{ text: 'select 1 as n', values: false }],
      'false beside a config with values': () => [{ text: 'select $1::int as n', values: [1] }, false],
      'values beside a config with values': () => [{ text: 'select $1::int as n', values: [1] }, [2]],
      'a config of getters': () => [new Template()],
      'types of its own': () => [
        { text: 'select 1 as n', types: { getTypeParser: () => (text) => `<${text}>` } },
      ],
      rows: () => [{ text: 'select generate_series(1, 5) as n', rows: 2 }],
      'binary results': () => [{ text: 'select $1::int as n', values: [1], binary: true }],
    }),
    'a name without its text': async (pool) => [
      await pool.query({ name: 'q', text: 'select $1::int as n', values: [1] }),
      await pool.query({ name: 'q', values: [2] }),
    ],
    'a name that was never prepared': (pool) => pool.query({ name: 'nobody', values: [2] }),
    'a name for two texts': async (_, client) => {
      await client.query({ name: 'twice', text: 'select 1' });
      return client.query({ name: 'twice', text: 'select 2' });
    },
    'a callback': (pool) => calledBack((done) => pool.query('select $1::int as n', [1], done)),
    'a callback that gets an error': (_, client) => calledBack((done) => client.query('selekt', done)),
    'the events of a query object': (_, client) =>
      eventsOf(client.query(new Query('select generate_series(1, $1) as n', [2])), ['row', 'end']),
    'a query object that fails': (_, client) => eventsOf(client.query(new Query('selekt')), ['error']),
    'a query object with a callback': (_, client) =>
      calledBack((done) => client.query(new Query('select 1 as n'), done)),
    'a cursor': async (_, client) => {
      const cursor = client.query(
        new Cursor('select generate_series(1, $1) as n', [3], { rowMode: 'array' }),
      );
      return [await cursor.read(2), await cursor.read(2), await cursor.read(2), await cursor.close()];
    },
    'a cursor that is closed early': async (_, client) => {
      const cursor = client.query(new Cursor('select generate_series(1, 9) as n'));
      return [await cursor.read(1), await cursor.close(), await client.query('select 1 as n')];
    },
    'a cursor on a write': (_, client) => client.query(new Cursor('insert into item values (1)')).read(1),
    'a cursor that fails half-way': async (_, client) => {
      const cursor = client.query(new Cursor('select 1 / (3 - n) from generate_series(1, 5) as n'));
      return [await cursor.read(2), await cursor.read(2)];
    },
    'a query stream': (_, client) =>
      client.query(new QueryStream('select generate_series(1, 5) as n', [], { batchSize: 2 })).toArray(),
    'type parsers': async (_, client) => {
      client.setTypeParser(20, (text) => `big ${text}`);
      return [
        client.getTypeParser(20, 'text')('1'),
        client.getTypeParser(23)('1'),
        (await client.query('select 1::int8 as a, 2 as b')).rows,
        await client.query(new QueryStream('select 1::int8 as a')).toArray(),
      ];
    },
    notices: async (_, client) => {
      const [[{ message }]] = await Promise.all([
        once(client, 'notice'),
        client.query("do $$ begin raise notice 'hi'; end $$"),
      ]);
      return message;
    },
    'what a client knows without the server': (_, client) => [
      [client.host, client.port, client.user, client.database],
      [client.escapeIdentifier('a"b'), client.escapeLiteral("a'\\b")],
    ],
    'BEGIN and its end': async (_, client) => {
      const texts = [
        'begin',
        'insert into item values (1)',
        'commit',
        'start transaction',
        'abort',
        'commit',
      ];
      const results: unknown[] = [];
      for (const text of texts) results.push(await client.query(text));
      return results;
    },
    'a BEGIN that is no SQL': (_, client) => client.query('begin, read only'),
  });

  it("gives the result of a query object or a query stream on the pool, as newer versions of pg's do", async () => {
    const { db } = setUp();
    expect((await db.pool.query(new Query('select $1::int as n', [1]))).rows).to.eql([{ n: 1 }]);
    const rows = new QueryStream('select 1 as n');
    const [{ command }, read] = await Promise.all([db.pool.query(rows), rows.toArray()]);
    expect([command, read]).to.eql(['SELECT', [{ n: 1 }]]);
  });

  it("takes a frozen config, as newer versions of pg's do", async () => {
    const { db } = setUp();
    const config = Object.freeze({ text: 'select 1 as n', rowMode: 'array' });
    const client = await db.pool.connect();
    const results = [await db.pool.query(config), await client.query(config)];
    client.release();
    expect(results.map(({ rows }) => rows)).to.eql([[[1]], [[1]]]);
  });

  it("tells a client's transaction status", async () => {
    const { tm, db } = setUp();
    const client = await db.pool.connect();
    const statuses = [client.getTransactionStatus(), await tm.run(() => client.getTransactionStatus())];
    for (const text of ['begin', 'select 1/0', 'rollback']) {
      await client.query(text).catch(() => undefined);
      statuses.push(client.getTransactionStatus());
    }
    expect(statuses.join('')).to.equal('ITTEI');
  });

  it("keeps a client's type parsers from other clients, and takes a name to any connection", async () => {
    const { tm, db, pool } = setUp({ max: 2 });
    (await db.pool.connect()).setTypeParser(23, () => 'mine');
    await db.pool.query({ name: 'q', text: 'select $1::int as n', values: [1] });
    const first = await pool.connect();
    const { rows } = await tm
      .run(() => db.pool.query({ name: 'q', values: [2] }))
      .finally(() => first.release());
    expect(rows).to.eql([{ n: 2 }]);
  });
});

mysql.describeMysql("db.pool beside mysql2's pool", () => {
  const shared = {
    'values of many types': () => [
      'select ? as a, ? as b, ? as c, ? as d',
      [1.5, "it's \\", Buffer.from('é'), null],
    ],
    'a write': () => ['insert into item values (?)', [1]],
    'a syntax error': () => ['selekt 1'],
    'a violated constraint': () => ['insert into item values (1), (1)'],
    'a missing value': () => ['select ? as n', []],
    'values beside options with values': () => [{ sql: 'select ? as n', values: [1] }, [2]],
    rowsAsArray: () => [{ sql: 'select 1 as n', rowsAsArray: true }],
    nestTables: () => [{ sql: 'select id from account order by id', nestTables: true }],
    'named placeholders': () => [{ sql: 'select :n as n', namedPlaceholders: true }, { n: 1 }],
    'an empty text': () => [''],
  };
  compare(SERVERS[1], {
    ...onBoth('query', { ...shared, 'one value that is no array': () => ['select ? as n', 0] }),
    ...onBoth('execute', shared),
    'a callback': (pool) => calledBack((done) => pool.pool.query('select ? as n', [1], done)),
    'a query object': (_, { connection }) =>
      calledBack((done) => connection.query(createQuery('select ? as n', [1], done, {}))),
    'the events of rows': (pool) =>
      eventsOf(pool.pool.query('select id from account order by id'), ['fields', 'result']),
    'the events of a write': (_, { connection }) =>
      eventsOf(connection.query('insert into item values (1)'), ['fields', 'result']),
    'the events of an error': (_, { connection }) => eventsOf(connection.query('selekt'), ['error']),
    'a stream': (pool) =>
      pool.pool.query('select id from account order by id').stream({ highWaterMark: 1 }).toArray(),
    'the events of a stream': (_, { connection }) =>
      eventsOf(connection.execute('select id from account where id > ?', [1]).stream(), ['fields', 'data']),
    'BEGIN and its end': async (_, connection) => {
      await connection.beginTransaction();
      await connection.query('insert into item values (1)');
      return [await connection.commit(), await connection.query('rollback work')];
    },
    "PostgreSQL's BEGIN": (_, connection) => connection.query('begin transaction'),
    "PostgreSQL's word for ending what BEGIN began": (_, connection) => connection.query('end'),
  });
});

for (const server of SERVERS) {
  server.describe(`an error from db.pool for ${server.name}`, () => {
    it('has the function that awaited it in its stack, on the pool or a connection, in a scope or not', async () => {
      const { tm, db } = server.setUp();
      async function loadUser(target) {
        await target.query('select * from nope');
      }
      for (const target of [db.pool, await server.connect(db.pool)]) {
        for (const work of [() => loadUser(target), () => tm.run(() => loadUser(target))])
          expect((await failure(work())).stack).to.match(/nope[^]*loadUser/);
      }
    });

    it('keeps its own stack if it is the reason for which the transaction was stopped', async () => {
      const { tm, db } = server.setUp();
      const [controller, reason] = [new AbortController(), new Error('stop')];
      const { stack } = reason;
      let sleeping;
      const work = failure(
        tm.run(() => (sleeping = failure(db.pool.query(server.sleep))), { signal: controller.signal }),
      );
      await server.untilSleeping();
      controller.abort(reason);
      expect([await work, await sleeping, reason.stack]).to.eql([reason, reason, stack]);
    });
  });
}
