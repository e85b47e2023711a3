import { expect } from 'chai';
import { Pool } from 'pg';
import { concat, EMPTY, noop } from 'rxjs';
import { ActiveMqAdapter } from '../../../lib/adapters/activemq';
import { PgAdapter } from '../../../lib/adapters/pg';
import { XaAdapter } from '../../../lib/distributed/xa';
import { postgresIsMissing } from '../../../throwaway-servers/postgres';
import { activemq, describeActivemq, freshQueue, java } from '../../support/activemq';
import { afterSpec, manage } from '../../support/clean-up';
import { boom$, value, watch } from '../../support/observe';
import { type Moment, startOpenWireProxy, type Step } from '../../support/openwire-proxy';
import { startProxy } from '../../support/proxy';
import { look, serverUrl, until } from '../../support/server';

const ORDERS = ['a', 'b', 'c'];

function instance(name: string, connectionString: string, url: string) {
  const pool = new Pool({ connectionString }).on('error', noop);
  const resources = { db: new PgAdapter(pool), mq: new ActiveMqAdapter({ url }) };
  afterSpec('leaks', () => expect(pool.totalCount - pool.idleCount, 'connections out').to.equal(0));
  afterSpec('pools', () => Promise.all([pool.end(), resources.mq.close()]));
  return {
    ...resources,
    xa: new XaAdapter({ name, resources, log: 'db', table: 'order_log', recoverAfter: 0 }),
  };
}

/** A service behind two proxies that turns orders into rows and replies, and another instance that recovers. */
async function setUp() {
  const [name, orders, replies] = [freshQueue(), freshQueue(), freshQueue()];
  const [database, broker] = await Promise.all([startProxy(), startOpenWireProxy(activemq().url)]);
  const { db, mq, xa } = instance(name, database.pool.connectionString, broker.url);
  const { tm, reported } = manage(xa);
  const recoverer = instance(name, serverUrl(), activemq().url).xa;
  // It has no key, so that an order that is booked twice shows.
  await look('create table booked (item text)');
  afterSpec('data', () => look('drop table if exists booked, order_log'));
  await Promise.all([value(recoverer.setup()), java().send(orders, ORDERS)]);

  const rows = async () => (await look('select item from booked')).map(({ item }) => item);
  const prepared = async () => (await java().prepared()).filter((id) => id.includes(name));

  /** With `failsOnce`, the first attempt fails after it has written and sent. */
  function serve({ failsOnce = false } = {}) {
    let attempts = 0;
    const handle = ({ body }) =>
      concat(
        db.query('insert into booked values ($1)', [body]),
        mq.send(replies, body),
        ++attempts === 1 && failsOnce ? boom$ : EMPTY,
      );
    const listener = watch(mq.listen(orders, handle, { manager: tm, retryDelay: 0 }));
    afterSpec('managers', listener.unsubscribe);
    return listener;
  }

  async function expectExactlyOnce({ seen, unsubscribe }: ReturnType<typeof serve>) {
    await until('every order is booked', async () => {
      // Recovery runs only when all else is still, so that the service's own handling of the fault is what is tried.
      if (tm.openTransactions().length === 0) await value(recoverer.recover());
      return new Set(await rows()).size === ORDERS.length;
    });
    unsubscribe();
    await tm.drain();
    const { failures, heuristic } = await value(recoverer.recover());
    expect([...failures, ...heuristic], 'what recovery reports').to.eql([]);
    expect(await prepared(), 'prepared branches').to.eql([]);
    expect(await rows(), 'rows').to.have.members(ORDERS);
    expect(
      (await java().drain(replies)).map(({ text }) => text),
      'replies',
    ).to.have.members(ORDERS);
    expect(await java().drain(orders), 'orders left').to.eql([]);
    expect(await look('table order_log'), 'the log').to.eql([]);
    const emitted = seen.map(({ body }) => body);
    expect(emitted, 'emissions').to.eql([...new Set(emitted)]);
    expect(reported.splice(0).map(({ error }) => error.code)).not.to.include('HEURISTIC_OUTCOME');
  }

  return { database, broker, xa, tm, recoverer, rows, prepared, serve, expectExactlyOnce };
}

const MOMENTS: Moment[] = ['before', 'after'];

describeActivemq('queue in, row in PostgreSQL, queue out, under two-phase commit', function () {
  this.timeout(60_000);
  before(function () {
    if (postgresIsMissing) this.skip();
  });

  describe("gives one row and one reply for each message, when the broker's line is cut", () => {
    const steps: Step[] = [
      'handshake',
      'login',
      'subscribe',
      'dispatch',
      'start',
      'acknowledge',
      'send',
      'prepare',
      'commit',
    ];
    const cuts = steps.flatMap((step) => MOMENTS.map((moment): [Moment, Step] => [moment, step]));
    for (const [moment, step] of [...cuts, ['within', 'dispatch'], ['within', 'send']] as const) {
      it(`${moment} "${step}"`, async () => {
        const { broker, serve, expectExactlyOnce } = await setUp();
        const [struck, listener] = [broker.cut(moment, step), serve()];
        await struck;
        await expectExactlyOnce(listener);
      });
    }

    for (const moment of MOMENTS) {
      it(`${moment} the rollback of a prepared branch`, async () => {
        const { database, broker, serve, expectExactlyOnce } = await setUp();
        const [struck, listener] = [[database.on('COMMIT', 'cut'), broker.cut(moment, 'rollback')], serve()];
        await Promise.all(struck);
        await expectExactlyOnce(listener);
      });
    }

    for (const step of ['acknowledge', 'prepare', 'commit'] as const) {
      it(`and "${step}" still arrives after the service has moved on`, async () => {
        const { broker, tm, serve, expectExactlyOnce } = await setUp();
        const [struck, listener] = [broker.cut('late', step), serve()];
        const deliver = await struck;
        await until('the transaction has ended', () => tm.openTransactions().length === 0);
        await deliver();
        await expectExactlyOnce(listener);
      });
    }
  });

  describe("gives one row and one reply for each message, when the database's line is cut", () => {
    const requests = {
      BEGIN: 'BEGIN',
      'the row': 'into booked',
      "the log's row": 'RETURNING txid',
      'the decision': 'COMMIT',
      ROLLBACK: 'ROLLBACK',
    };
    for (const [request, text] of Object.entries(requests)) {
      for (const moment of MOMENTS) {
        it(`${moment} ${request}`, async () => {
          const { database, serve, expectExactlyOnce } = await setUp();
          const struck = database.on(text, moment === 'before' ? 'cut' : 'drop-reply');
          const listener = serve({ failsOnce: request === 'ROLLBACK' });
          await struck;
          await expectExactlyOnce(listener);
        });
      }
    }
  });

  describe('finishes a branch that the service could not commit, when the line of recovery is cut', () => {
    for (const step of ['recover', 'commit'] as const) {
      for (const moment of MOMENTS) {
        it(`${moment} "${step}"`, async () => {
          const { broker, xa, tm, rows, prepared, serve, expectExactlyOnce } = await setUp();
          // The second phase is tried on the branch's own connection, and then on a fresh one.
          const [stranded, first] = [
            [broker.cut('before', 'commit'), broker.cut('before', 'commit')],
            serve(),
          ];
          await stranded[0];
          first.unsubscribe();
          await Promise.all([stranded[1], tm.drain()]);
          expect([await rows(), await prepared()].map(({ length }) => length)).to.eql([1, 1]);

          const struck = broker.cut(moment, step);
          await value(xa.recover());
          await struck;
          await expectExactlyOnce(serve());
        });
      }
    }
  });
});
