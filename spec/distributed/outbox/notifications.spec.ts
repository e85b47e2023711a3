import { expect } from 'chai';
import { Client } from 'pg';
import { merge } from 'rxjs';
import sinon from 'sinon';
import { freshSchemaName } from '../../../throwaway-servers/server';
import { transactional } from '../../../lib';
import { SERVERS } from '../../adapters/stand-in/servers';
import { afterSpec } from '../../support/clean-up';
import { PG_PATHS } from '../../support/fixture';
import { failure, ids, value, values } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { backends, look, serverUrl, until } from '../../support/server';
import { NO_POLLING, open, setUp } from './fixture';

const [postgres] = SERVERS;

describe('A relay that listens on PostgreSQL', () => {
  beforeEach(() => afterSpec('data', () => look('drop table rxtx_outbox, rxtx_outbox_lease, rxtx_inbox')));
  const listeners = async () =>
    (await backends("query like 'LISTEN%' and state = 'idle'")).map(({ pid }) => pid);

  it('connects again if LISTEN is not answered', async () => {
    const { send } = await setUp(postgres);
    const proxy = await startProxy();
    const stalled = proxy.on('LISTEN', 'stall');
    const { relay, idle } = open(postgres, { pool: proxy.pool, adapter: { acquireTimeout: 1_000 } });
    const { emitted } = relay(undefined, NO_POLLING);
    await Promise.all([stalled, idle()]);
    await send([1]);
    expect(await emitted(1)).to.eql([1]);
  });

  it('replaces a connection on which it has heard nothing for a minute, and looks for what it missed', async () => {
    // RxJS's timers, and no others.
    const clock = sinon.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    const { relay, idle } = await setUp(postgres);
    await until("earlier specs' listeners have gone", async () => (await listeners()).length === 0);
    const { emitted, stop } = relay(undefined, NO_POLLING);
    await idle();
    await until('it listens', async () => (await listeners()).length > 0);
    const [first] = await listeners();
    await open(postgres, {}, { notify: false }).send([1]);
    clock.tick(61_000);
    expect(await emitted(1)).to.eql([1]);
    await until('it listens on another connection alone', async () => {
      const now = await listeners();
      return now.length === 1 && now[0] !== first;
    });
    await stop();
  });

  for (const [path, setup] of Object.entries(PG_PATHS)) {
    it(`is woken by another process's very first messages, which keep their order, ${path}`, async () => {
      const { relay, idle } = await setUp(postgres);
      const { emitted } = relay(undefined, NO_POLLING);
      await idle();
      await until('it listens', async () => (await listeners()).length > 0);
      const missing = open(postgres, setup, { table: 'missing' });
      expect((await failure(missing.send([0]))).code).to.equal('OUTBOX_CONFIGURATION');
      const { tm, add } = open(postgres, setup);
      await values(merge(...ids(5).map((id) => add(id, 'key'))).pipe(transactional(tm)));
      expect(await emitted(5)).to.eql(ids(5));
    });
  }
});

describe('An outbox on a server with no notifications, as CockroachDB is', () => {
  /** A database whose catalogue has no pg_notify(), and clients whose LISTEN the server cannot parse. */
  async function setUpWithout() {
    const url = new URL(serverUrl());
    const database = freshSchemaName();
    await look(`create database ${database}`);
    afterSpec('data', () => look(`drop database ${database} with (force)`));
    url.pathname = database;
    url.searchParams.delete('options');
    const attempts = { ended: 0 };
    class Unlistening extends Client {
      query(text, ...rest) {
        if (typeof text !== 'string' || !text.startsWith('LISTEN')) return super.query(text, ...rest);
        this.once('end', () => attempts.ended++);
        return super.query(`NO ${text}`);
      }
    }
    const setup = { pool: { connectionString: url.href, Client: Unlistening } };
    const parts = await setUp(postgres, setup);
    await value(parts.db.query('alter function pg_notify rename to no_notify'));
    return { ...parts, attempts, other: open(postgres, setup) };
  }

  // It takes a superuser.
  if (process.env.DATABASE_URL) return;

  it('adds and replays, and its relay finds the messages by polling', async () => {
    const clock = sinon.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    const { db, outbox, send, other, attempts } = await setUpWithout();
    const [parked] = await send([1, 'key']);
    await value(db.query('update rxtx_outbox set parked = true'));
    const { emitted, stop } = other.relay();
    await until('LISTEN has been refused', () => attempts.ended > 0);
    expect(clock.countTimers(), 'timers for another LISTEN').to.equal(0);
    await send([2, 'key']);
    expect(await value(outbox.replay(parked))).to.equal(true);
    expect(await emitted(2)).to.eql([1, 2]);
    await stop();
  });
});
