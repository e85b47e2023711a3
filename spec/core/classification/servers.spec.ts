import net from 'node:net';
import { expect } from 'chai';
import {
  classifyError,
  CommitOutcomeUnknownError,
  transactional,
  UnexpectedRollbackError,
} from '../../../lib';
import { setUp as setUpAmqp, COMMIT } from '../../adapters/amqp/fixture';
import { adapterFor, ORM_SERVERS } from '../../integrations/orm/fixture';
import { afterSpec, manage } from '../../support/clean-up';
import { describeMongodb, setUp as setUpMongodb } from '../../support/mongodb';
import { REPLIES } from '../../support/mongodb-proxy';
import { failure, value } from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { listen } from '../../support/relay';
import { until } from '../../support/server';
import { conflicts, expectKind, resettingOn, violations, withLeague } from './provocations';

for (const server of ORM_SERVERS) {
  server.describe(`classifyError, on ${server.name}`, () => {
    withLeague(server);
    const isPg = server.dialect === 'pg';

    function open(url = server.site().url) {
      const db = adapterFor({ ...server.site(), url });
      const { tm } = manage(db);
      const run = (sql: string, values?: unknown[]) => value(db.query(sql, values));
      return { db, tm, run, transact: (work) => tm.run(() => work(run)) };
    }

    for (const [sql, expected] of violations(server)) {
      it(`names what "${sql}" violates`, async () => {
        const { db, run } = open();
        const error = await failure(run(sql));
        expect(classifyError(error)).to.eql(expected);
        expect(db.isTransient(error)).to.equal(false);
      });
    }

    for (const [kind, provoke] of Object.entries(conflicts(server))) {
      it(`knows a ${kind}, and whether to retry it`, async () => {
        const { db, transact, run } = open();
        const error = await provoke(transact, run);
        expectKind(error, kind);
        expect(db.isTransient(error)).to.equal(['deadlock', 'serialization-failure'].includes(kind));
      });
    }

    it('gives undefined for other errors of the server, whatever they quote', async () => {
      const { run } = open();
      for (const sql of [
        'selec 1',
        'select id from team, player',
        'select x - Connection terminated unexpectedly',
      ])
        expect(classifyError(await failure(run(sql))), sql).to.equal(undefined);
    });

    it("takes no name from a user's value", async () => {
      const { tm, run } = open();
      const insert = `insert into player (id, name) values (2, ${isPg ? '$1), (3, $2' : '?), (3, ?'})`;
      for (const name of [
        "x' for key 'secret",
        "x' for key 'secret.s'\n",
        "'\0".slice(0, isPg ? 1 : 2),
        'é'.repeat(200),
      ]) {
        const error = await failure(tm.run(() => run(insert, [name, name])));
        expect(classifyError(error)).to.eql(violations(server)[0][1]);
      }
    });

    it('gives names as they were declared, without their quotes', async () => {
      const { run } = open();
      const [table, constraint] = ['odd `"t', 'odd `", (c'];
      const quote = (name) => (isPg ? `"${name.replace('"', '""')}"` : `\`${name.replace('`', '``')}\``);
      afterSpec('data', () => server.look(`drop table ${quote(table)}`));
      await server.look(`create table ${quote(table)} (id int, constraint ${quote(`${constraint}k`)} check (id > 0),
        constraint ${quote(constraint)} foreign key (id) references team (id))`);
      const insert = async (id) =>
        classifyError(await failure(run(`insert into ${quote(table)} values (${id})`)));
      expect(await insert(9)).to.eql({ kind: 'foreign-key-violation', constraint, table });
      expect(await insert(0)).to.eql({ kind: 'check-violation', constraint: `${constraint}k`, table });
    });

    it("looks inside the library's errors", async () => {
      const { tm, run } = open();
      const [[sql, expected]] = violations(server);
      const error = await failure(tm.run(() => failure(tm.run(() => run(sql)))));
      expect(error).to.be.instanceOf(UnexpectedRollbackError);
      expect(classifyError(error)).to.eql(expected);
    });

    it('knows a connection that the server has ended', async () => {
      const { tm, run } = open();
      const sql = isPg ? 'select pg_terminate_backend(pg_backend_pid())' : 'kill connection_id()';
      expectKind(await failure(tm.run(() => run(sql))), 'connection-lost');
    });

    for (const ending of ['resetAndDestroy', 'end'] as const) {
      it(`knows a socket that breaks by ${ending}(), in a statement or at the commit`, async () => {
        const { tm, run } = open(await resettingOn(/doomed|COMMIT/, server.site().url, ending));
        expectKind(await failure(run("select 'doomed'")), 'connection-lost');
        expectKind(await failure(tm.run(() => run("select 'doomed'"))), 'connection-lost');
        const error = await failure(tm.run(() => run('update team set wins = 0')));
        expect(error).to.be.instanceOf(CommitOutcomeUnknownError);
        expectKind(error, 'connection-lost');
      });

      it(`knows one that breaks by ${ending}() as it connects`, async () => {
        const { run } = open(await resettingOn(/^/, server.site().url, ending));
        expectKind(await failure(run('select 1')), 'connection-lost');
      });
    }

    it("does not take the reset of another socket in a transaction for the database's", async () => {
      const { tm, run } = open();
      const [host, port] = (
        await listen((client) => client.on('data', () => client.resetAndDestroy()))
      ).split(':');
      const call = () =>
        new Promise((_, reject) => net.connect(Number(port), host).on('error', reject).write('x'));
      const error = await failure(tm.run(() => run('select 1').then(call)));
      expect(error.code).to.equal('ECONNRESET');
      expect(classifyError(error)).to.equal(undefined);
    });

    if (isPg) return;

    it('gives the kind, and no names, in another language', async () => {
      const { run } = open();
      const [[sql]] = violations(server);
      const error = await failure(run(`set statement lc_messages = 'ja_JP' for ${sql}`));
      expectKind(error, 'unique-violation');
    });
  });
}

describeMongodb('classifyError, on MongoDB', () => {
  it('knows a duplicate key, also from a bulk write', async () => {
    const { items, insert } = await setUpMongodb();
    await value(insert(1));
    for (const write$ of [insert(1), items.insertMany([{ _id: 1 }])])
      expect(classifyError(await failure(write$)).kind).to.equal('unique-violation');
  });

  it('knows a write conflict, a lock timeout and a cut connection', async () => {
    const { tm, proxy, insert } = await setUpMongodb();
    for (const [injection, kind] of [
      [{ instead: REPLIES.writeConflict }, 'serialization-failure'],
      [{ instead: REPLIES.lockTimeout }, 'lock-timeout'],
      [{ after: 'cut' }, 'connection-lost'],
    ] as const) {
      proxy.inject('insert', injection);
      expectKind(await failure(insert(1).pipe(transactional(tm))), kind);
    }
  });

  it('knows a write in a read-only transaction', async () => {
    const { tm, insert } = await setUpMongodb();
    expectKind(await failure(insert(1).pipe(transactional(tm, { readOnly: true }))), 'read-only');
  });
});

describeRabbitmq('classifyError, on RabbitMQ', () => {
  it('knows a lost connection at a commit, in a consumer and afterwards', async () => {
    const { mq, tm, proxy, witness, input, output, start } = await setUpAmqp();
    await witness.fill(input, ['in']);
    const { seen, ended } = start(mq.consume(input));
    await until('a delivery has come', () => seen.length > 0);
    void proxy.on(COMMIT, 'cut');
    expectKind(await failure(mq.sendToQueue(output, 'x').pipe(transactional(tm))), 'connection-lost');
    expectKind((await ended).error, 'connection-lost');
    expectKind(await failure(mq.sendToQueue(output, 'x')), 'connection-lost');
  });

  it('knows a publish in a read-only transaction, and takes no refusal for a lost connection', async () => {
    const { mq, tm, output } = await setUpAmqp();
    expectKind(
      await failure(mq.sendToQueue(output, 'x').pipe(transactional(tm, { readOnly: true }))),
      'read-only',
    );
    for (const refused$ of [mq.publish('no such exchange', 'key', 'x'), mq.consume('no such queue')])
      expect(classifyError(await failure(refused$))).to.equal(undefined);
  });
});
