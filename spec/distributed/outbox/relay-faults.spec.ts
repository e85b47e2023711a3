import { spawn } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import { expect } from 'chai';
import { types } from 'pg';
import { pgbouncerIsMissing, startPgbouncer } from '../../../throwaway-servers/pgbouncer';
import { postgresIsMissing } from '../../../throwaway-servers/postgres';
import { SERVERS } from '../../adapters/stand-in/servers';
import { afterSpec } from '../../support/clean-up';
import * as mysql from '../../support/mysql';
import { ids, value } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { FAULTS } from '../../support/relay';
import { backends, look, serverUrl, terminate, until } from '../../support/server';
import { describeIfPresent } from '../../support/skips';
import { leaveOpen, NO_POLLING, onEachServer, open, rowsIn, setUp } from './fixture';

const [postgres, mariadb] = SERVERS;
const proxyFor = ({ dialect }) => (dialect === 'pg' ? startProxy() : mysql.startProxy());

/** A text in each of a relay's statements. */
const STEPS = {
  look: 'ORDER BY lane, seq',
  claim: '(lane, holder, expires_at)',
  read: 'CASE WHEN parked',
  delete: 'AND id IN',
  postponement: 'SET attempts',
  release: ') AND holder =',
};

onEachServer('A relay under faults', (server) => {
  for (const [step, text] of Object.entries(STEPS)) {
    for (const fault of FAULTS) {
      it(`delivers each message once and in order after a ${fault} at its ${step}`, async () => {
        const { send } = await setUp(server);
        await send([1, 'a'], [2, 'a'], [3, 'a']);
        const proxy = await proxyFor(server);
        const struck = proxy.on(text, fault);
        const { relay } = open(
          server,
          { pool: proxy.pool, adapter: { acquireTimeout: 250 } },
          { notify: false },
        );
        const { handled, emitted, errors, stop } = relay(
          ({ payload, attempts }) =>
            payload === 2 && attempts === 0 ? Promise.reject(new Error('once')) : undefined,
          { retryDelay: 0, ...NO_POLLING },
        );
        await struck;
        expect(await emitted(3)).to.eql([1, 2, 3]);
        await stop();
        expect(handled).to.eql([1, 2, 2, 3]);
        expect(errors.splice(0).filter(({ message }) => message !== 'once')).not.to.eql([]);
        expect(await rowsIn(server)).to.equal(0);
      });
    }
  }

  for (const signal of ['SIGKILL', 'SIGSTOP'] as const) {
    it(`takes over the key of a process that got ${signal} in its handler`, async () => {
      const { send, relay } = await setUp(server);
      const [id] = await send([1, 'a'], [2, 'a']);
      const { pool } = await proxyFor(server);
      const child = spawn(process.execPath, [path.join(__dirname, 'stuck-relay.mjs')], {
        env: { ...process.env, URL: pool.connectionString ?? pool.uri },
        stdio: ['ignore', 'pipe', 'inherit'],
      });
      const exited = once(child, 'exit');
      afterSpec('managers', () => (child.kill('SIGKILL'), exited));
      expect(String((await once(child.stdout, 'data'))[0]).trim()).to.equal(id);
      child.kill(signal);
      const { emitted, seen } = relay(undefined, NO_POLLING);
      expect(await emitted(2)).to.eql([1, 2]);
      expect(seen[0].id).to.equal(id);
    });
  }

  it('is drained only when a connection that was being opened for it is back in the pool', async () => {
    const { pool, relay } = open(server);
    await relay().stop();
    expect(pool.idleCount ?? pool.pool._freeConnections.length).to.equal(1);
  });

  it('ends with an error once its pool has ended', async () => {
    const { pool, relay } = open(server);
    await pool.end();
    // The clean-up ends it too.
    pool.end = () => Promise.resolve();
    expect((await relay().ended).error.message).to.match(/pool/i);
  });

  it('clears a lease that a dead relay left on a key with no messages', async () => {
    const { relay } = await setUp(server);
    await server.look("insert into rxtx_outbox_lease values (1, 'dead', 0), (2, 'alive', 9000000000000)");
    relay();
    await until('a lease is gone', async () => (await rowsIn(server, 'rxtx_outbox_lease')) < 2);
    expect(await server.look('select holder from rxtx_outbox_lease')).to.eql([{ holder: 'alive' }]);
  });

  it('parks a row that was damaged, without quoting it, and lists it', async () => {
    const { outbox, send, relay } = await setUp(server);
    await send([1]);
    await server.look("update rxtx_outbox set payload = '{secret'");
    const { errors, handled } = relay(undefined, { maxAttempts: 1 });
    await until('it is parked', () => errors.length === 2);
    expect(errors.splice(0)[0].message).to.include('not JSON').and.not.include('secret');
    expect((await value(outbox.parked()))[0].payload).to.equal('{secret');
    expect(handled).to.eql([]);
  });
});

describe('A relay on PostgreSQL', () => {
  beforeEach(() => afterSpec('data', () => look('drop table rxtx_outbox, rxtx_outbox_lease, rxtx_inbox')));
  const listening = () => backends("query like 'LISTEN%' and state = 'idle'");

  it("is woken by another process's commit, also after it lost the connection that it listens on", async () => {
    const { relay } = await setUp(postgres);
    const { emitted, stop } = relay(undefined, NO_POLLING);
    const { send } = open(postgres);
    let lost;
    for (const round of [1, 2]) {
      await until('it listens', async () => (await listening()).some(({ pid }) => pid !== lost));
      for (const id of ids(5)) {
        await send([id]);
        await emitted(5 * (round - 1) + id);
      }
      if (round === 1) await terminate((lost = (await listening())[0].pid));
    }
    await stop();
    await until('it has hung up', async () => (await listening()).length === 0);
    expect(await rowsIn(postgres)).to.equal(0);
  });

  it('keeps to the right indexes when the statistics say that the table is empty', async () => {
    const { send, relay, sent } = await setUp(postgres);
    await look('alter table rxtx_outbox set (autovacuum_enabled = false)');
    await send([1, 'a']);
    const { emitted, stop } = relay();
    await emitted(1);
    await stop();
    await look('analyze rxtx_outbox');
    await look(`insert into rxtx_outbox (id, format, lane, size, created_at, topic, headers, payload)
      select n, 1, n, 3, 0, 'topic', '{}', '1' from generate_series(1, 20000) n`);

    const scansIn = (plan) => [plan, ...(plan.Plans ?? []).flatMap(scansIn)];
    const indexesOf = async (step: string) => {
      const [plan] = (await look(`explain (format json) ${sent.find((sql) => sql.includes(step))}`))[0][
        'QUERY PLAN'
      ];
      return scansIn(plan.Plan)
        .filter((scan) => scan['Relation Name'] === 'rxtx_outbox' && scan['Node Type'].endsWith('Scan'))
        .map((scan) => scan['Index Name']);
    };
    expect(await indexesOf(STEPS.look)).to.eql(['rxtx_outbox_due', 'rxtx_outbox_parked']);
    expect(await indexesOf(STEPS.read)).to.eql(['rxtx_outbox_pkey']);
    expect(await indexesOf(STEPS.delete)).to.eql(['rxtx_outbox_pkey']);
  });

  it("is not misled by the pool's type parsers", async () => {
    const parsers = { getTypeParser: (oid) => (oid === types.builtins.TEXT ? () => 'garbled' : Number) };
    const { send, relay } = await setUp(postgres, { pool: { types: parsers } });
    await send([{ a: 1 }, 'key']);
    expect(await relay().emitted(1)).to.eql([{ a: 1 }]);
  });

  describeIfPresent('PgBouncer', pgbouncerIsMissing ?? postgresIsMissing, 'behind PgBouncer', () => {
    it('delivers in transaction mode', async function () {
      this.timeout(60_000);
      await setUp(postgres);
      const bouncer = await startPgbouncer(serverUrl(), 2);
      afterSpec('proxies', () => bouncer.stop());
      const table = `${(await look('select current_schema'))[0].current_schema}.rxtx_outbox`;
      const { send, relay } = open(
        postgres,
        { pool: { connectionString: bouncer.url } },
        { table, notify: false },
      );
      const { emitted } = relay();
      for (const id of ids(20)) await send([id, 'key']);
      expect(await emitted(20)).to.eql(ids(20));
    });
  });
});

mysql.describeMysql('A relay on MariaDB', () => {
  beforeEach(() =>
    afterSpec('data', () => mysql.look('drop table rxtx_outbox, rxtx_outbox_lease, rxtx_inbox')),
  );

  for (const setting of [
    'session transaction isolation level read uncommitted',
    'session transaction isolation level serializable',
    'autocommit = 0',
    "sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES'",
    'names latin1',
  ]) {
    it(`delivers what is committed, whole, and nothing else, with ${setting}`, async () => {
      const { tm, add } = await setUp(mariadb);
      const odd = open(mariadb);
      odd.pool.on('connection', (connection) => connection.query(`set ${setting}`));
      const undecided = await leaveOpen(tm, add('uncommitted'));
      await odd.send(["\\' 日本語 💶", '💶']);
      const { emitted, handled, seen, stop } = odd.relay();
      await emitted(1);
      await undecided.rollback();
      await stop();
      expect([handled, seen[0].key]).to.eql([["\\' 日本語 💶"], '💶']);
      expect(await rowsIn(mariadb)).to.equal(0);
    });
  }

  it("is not misled by the pool's options", async () => {
    const pool = {
      typeCast: () => 'garbled',
      nestTables: true,
      namedPlaceholders: true,
      flags: ['-FOUND_ROWS'],
    };
    const { send, relay } = await setUp(mariadb, { pool, style: 'callback' });
    await send([{ a: 1 }, 'key']);
    expect(await relay().emitted(1)).to.eql([{ a: 1 }]);
  });
});
