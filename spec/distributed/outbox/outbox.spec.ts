import { expect } from 'chai';
import { concat, forkJoin } from 'rxjs';
import { IllegalTransactionStateError, RoutingAdapter, transactional } from '../../../lib';
import { Outbox, OutboxConfigurationError } from '../../../lib/distributed/outbox';
import { RecordingAdapter, TestTransaction } from '../../../lib/testing';
import { XaAdapter } from '../../../lib/distributed/xa';
import { SERVERS } from '../../adapters/stand-in/servers';
import { afterSpec, manage } from '../../support/clean-up';
import { describeMysql } from '../../support/mysql';
import { boom, boom$, failure, swallow, value, values } from '../../support/observe';
import { NO_POLLING, onEachServer, open, rowsIn, setUp } from './fixture';

const AWKWARD = `'"\\' ? $1 :name -- \u{1F4B6} 日本語 עברית हिन्दी é é`;

onEachServer('An Outbox', (server) => {
  it('stores a message together with the other writes of its transaction', async () => {
    const { tm, insert, add } = await setUp(server);
    await values(concat(insert(1), add('kept')).pipe(transactional(tm)));
    expect(await failure(concat(insert(2), add('lost'), boom$).pipe(transactional(tm)))).to.equal(boom);
    expect(await server.committed()).to.eql([1]);
    expect(await server.look('select payload from rxtx_outbox')).to.eql([{ payload: '"kept"' }]);
  });

  it('drops a message with its savepoint, and still wakes the relay for a later one', async () => {
    const { tm, add, relay, idle } = await setUp(server);
    const { emitted } = relay(undefined, NO_POLLING);
    await idle();
    const undone = concat(add('undone'), boom$).pipe(transactional(tm, { propagation: 'NESTED' }), swallow);
    await values(concat(undone, add('kept')).pipe(transactional(tm)));
    expect(await emitted(1)).to.eql(['kept']);
    expect(await rowsIn(server)).to.equal(0);
  });

  it('refuses a message outside a transaction of its database', async () => {
    const { tm, add } = await setUp(server);
    const other = manage(new RecordingAdapter()).tm;
    for (const source of [
      add(1),
      add(1).pipe(transactional(tm, { propagation: 'SUPPORTS' })),
      add(1).pipe(transactional(other)),
    ])
      expect(await failure(source)).to.be.instanceOf(IllegalTransactionStateError);
    expect(await rowsIn(server)).to.equal(0);
  });

  it('delivers what it was given, in any script, under the id that it emitted', async () => {
    const { tm, outbox, relay } = await setUp(server);
    const payload = { [AWKWARD]: [AWKWARD, '\0', '\ud800', 1.5e300, null, true], nested: { z: 1, a: 2 } };
    const message = { topic: AWKWARD, key: AWKWARD, payload, headers: { [AWKWARD]: `${AWKWARD}\0` } };
    const id = await value(outbox.add(message).pipe(transactional(tm)));
    const { emitted, seen } = relay();
    await emitted(1);
    const { createdAt, ...rest } = seen[0];
    expect(JSON.stringify(rest.payload)).to.equal(JSON.stringify(payload));
    expect(rest).to.eql({ ...message, id, attempts: 0 });
    expect(createdAt.getTime()).to.be.closeTo(Date.now(), 600_000);
  });

  it('stores the payload as it was at the call, under a new id for each subscription', async () => {
    const { tm, add, relay } = await setUp(server);
    const payload = { amount: 1, at: new Date(0), absent: undefined };
    const add$ = add(payload, 'key');
    payload.amount = 2;
    const [first, second] = await values(concat(add$, add$).pipe(transactional(tm)));
    expect(first).not.to.equal(second);
    expect(await relay().emitted(2)).to.eql(Array(2).fill({ amount: 1, at: '1970-01-01T00:00:00.000Z' }));
  });

  it('carries messages of 1 MiB, and refuses one byte more', async () => {
    const { tm, add, send, relay } = await setUp(server);
    const largest = 'é'.repeat((2 ** 20 - '""{}'.length) / 2);
    const error = await failure(add(`${largest}x`).pipe(transactional(tm)));
    expect(error).to.be.instanceOf(RangeError).with.property('message').that.includes('1048577 bytes');
    await send(...Array(6).fill([largest, 'key']));
    expect((await relay(undefined, NO_POLLING).emitted(6)).filter((text) => text === largest)).to.have.length(
      6,
    );
  });

  it('keeps payloads out of the text of its statements', async () => {
    const { send, sent } = await setUp(server);
    await send(['secret', 'secret']);
    expect(sent.join()).not.to.match(new RegExp(`secret|${Buffer.from('secret').toString('hex')}`));
    expect(await rowsIn(server)).to.equal(1);
  });

  it('is set up by many instances at once, and again later, without loss', async () => {
    const instances = [1, 2, 3, 4].map(() => open(server));
    await value(forkJoin(instances.map(({ outbox }) => outbox.setup())));
    await instances[0].send([1]);
    await value(instances[1].outbox.setup());
    expect(await rowsIn(server)).to.equal(1);
  });

  it('works on tables that a migration made from its ddl, in a named schema', async () => {
    const [{ name }] = await server.look(
      `select ${server.dialect === 'pg' ? 'current_schema' : 'database()'} as name`,
    );
    const { outbox, send, relay } = open(server, {}, { table: `${name}.order` });
    const quote = server.dialect === 'pg' ? '"' : '`';
    afterSpec('data', () => server.look(`drop table ${quote}order${quote}, order_lease`));
    for (const sql of outbox.ddl) await server.look(sql);
    await send([1]);
    expect(await relay().emitted(1)).to.eql([1]);
  });

  it('says what to do about a missing table, or one of another layout', async () => {
    const { outbox, send, relay } = open(server);
    for (const error of [
      await failure(send([1])),
      (await relay().ended).error,
      await failure(outbox.parked()),
    ])
      expect(error)
        .to.be.instanceOf(OutboxConfigurationError)
        .with.property('message')
        .that.includes('setup()');
    const misplaced = open(server, {}, { table: 'item' }).outbox;
    expect((await failure(misplaced.setup())).message).to.include('another layout');
  });

  it('refuses a table that would not keep its rows', async () => {
    const { outbox } = await setUp(server);
    await server.look(
      `alter table rxtx_outbox ${server.dialect === 'pg' ? 'set unlogged' : 'engine = MyISAM'}`,
    );
    expect((await failure(outbox.setup())).message).to.include('Run ALTER TABLE');
  });

  it('works on an adapter that requires transactions, with a pool of one', async () => {
    const { tm, insert, send, relay } = await setUp(server, {
      max: 1,
      adapter: { requireTransaction: true },
    });
    await send([1], [2]);
    await relay(({ payload }) => insert(payload).pipe(transactional(tm))).emitted(2);
    expect(await server.committed()).to.eql([1, 2]);
  });

  it("joins a router's transaction on its database", async () => {
    const { db, add, relay, idle } = await setUp(server);
    const { tm } = manage(new RoutingAdapter({ targets: { a: db }, defaultKey: 'a' }));
    const { emitted } = relay(undefined, NO_POLLING);
    await idle();
    await failure(concat(add('lost'), boom$).pipe(transactional(tm)));
    await value(add('kept').pipe(transactional(tm)));
    expect(await emitted(1)).to.eql(['kept']);
  });

  it('relays inside a test transaction, which leaves nothing behind', async () => {
    const { db, send, relay } = await setUp(server);
    const test = new TestTransaction(db);
    await test.begin();
    try {
      await send([1], [2]);
      expect(await rowsIn(server)).to.equal(0);
      const { emitted, stop } = relay();
      expect(await emitted(2)).to.have.members([1, 2]);
      await stop();
    } finally {
      await test.end();
    }
  });
});

describeMysql('An Outbox under two-phase commit', () => {
  const [postgres, mysql] = SERVERS;

  it('commits its message in a prepared branch', async () => {
    const [a, b] = [mysql.setUp(), await setUp(postgres)];
    afterSpec('data', () => postgres.look('drop table rxtx_outbox, rxtx_outbox_lease, rxtx_inbox'));
    afterSpec('data', () => mysql.look('drop table rxtx_decision'));
    const xa = new XaAdapter({ name: 'outbox', resources: { a: a.db, b: b.db }, log: 'a' });
    await value(xa.setup());
    await values(concat(a.insert(1), b.add('both')).pipe(transactional(manage(xa).tm)));
    expect(b.sent.join()).to.include('PREPARE TRANSACTION');
    expect(await b.relay().emitted(1)).to.eql(['both']);
    expect(await mysql.committed()).to.eql([1]);
  });
});

describe('An Outbox that is given bad input', () => {
  const cycle = { self: {} };
  cycle.self = cycle;
  const withPayload = (payload) => ({ topic: 't', payload });

  for (const [message, words] of [
    [withPayload(undefined), 'The payload is undefined'],
    [withPayload({ amount: 1n }), 'at "amount" a bigint'],
    [withPayload({ amount: NaN }), 'at "amount" NaN'],
    [withPayload([Infinity]), 'at "0" Infinity'],
    [withPayload([undefined]), 'at "0" undefined'],
    [withPayload({ run() {} }), 'a function'],
    [withPayload({ tag: Symbol() }), 'a symbol'],
    [withPayload({ lines: new Map() }), 'kind Map'],
    [withPayload(new Set()), 'kind Set'],
    [withPayload({ row: Promise.resolve() }), 'kind Promise'],
    [withPayload({ file: Buffer.from('x') }), 'binary data'],
    [withPayload({ at: new Date(NaN) }), 'an invalid Date'],
    [withPayload(cycle), 'circular'],
    [{ payload: 1 }, '"topic"'],
    [{ topic: '', payload: 1 }, 'at least one character'],
    [{ topic: 'a\0', payload: 1 }, 'NUL'],
    [{ topic: 't', key: '\ud800', payload: 1 }, 'surrogate'],
    [{ topic: 't', key: 7, payload: 1 }, '"key" in the message of add(): got number'],
    [{ topic: 't', key: 'é'.repeat(128), payload: 1 }, '256 bytes'],
    [{ topic: 't', payload: 1, headers: { n: 1 } }, '"n" is number'],
    [{ topic: 't', payload: 1, headers: new Map() }, 'an object of strings'],
    [{ topic: 't', body: 1 }, 'Unknown key "body"'],
  ] as const) {
    it(`refuses a message, saying ${words}`, async () => {
      const { tm, outbox, sent } = open(SERVERS[0]);
      expect((await failure(outbox.add(message).pipe(transactional(tm)))).message).to.include(words);
      expect(sent).to.eql([]);
    });
  }

  it('names a bad argument or option at once', () => {
    const { db, pool, outbox } = open(SERVERS[0]);
    expect(() => new Outbox(pool)).to.throw(TypeError, 'a PgAdapter or a MysqlAdapter');
    expect(() => new Outbox(db, { table: 'a; drop table b' })).to.throw(TypeError, '"table"');
    expect(() => outbox.relay(undefined)).to.throw(TypeError, 'first argument of relay()');
    expect(() => outbox.relay(String, { concurrency: 0 })).to.throw(TypeError, '"concurrency"');
    expect(() => outbox.relay(String, { retries: 1 })).to.throw(TypeError, 'maxAttempts');
    expect(() => outbox.parked({ limit: '1; --' })).to.throw(TypeError, '"limit"');
    expect(() => outbox.replay(undefined)).to.throw(TypeError, 'id of replay()');
  });
});
