import { expect } from 'chai';
import { concat, noop } from 'rxjs';
import {
  CommitOutcomeUnknownError,
  statement,
  transactional,
  UnsupportedTransactionOptionError,
} from '../../../lib';
import {
  BranchInDoubtError,
  HeuristicOutcomeError,
  XaAdapter,
  XaConfigurationError,
} from '../../../lib/distributed/xa';
import { afterSpec, manage } from '../../support/clean-up';
import { boom, boom$, failure, swallow, value, values } from '../../support/observe';
import { until } from '../../support/server';
import { keysIn, setUp } from './fixture';
import { adapterFor, Broker, send, TWO_PHASE } from './memory-broker';
import { describeXa, NAME } from './sites';

const NOTHING = { committed: [], rolledBack: [], heuristic: [], failures: [], pruned: 0 };

/** A database that has the log, and a broker. */
async function withBroker({ flaws = {}, site = 'pg', proxied = false } = {}) {
  const { dbs, insert, committed, logged, proxies, at } = await setUp([site as 'pg'], { proxied });
  const broker = new Broker();
  const mq = adapterFor(broker, flaws);
  const xa = new XaAdapter({ name: NAME, resources: { a: dbs[0], mq }, log: 'a', recoverAfter: 0 });
  const { tm, reported } = manage(xa);
  afterSpec('leaks', () => expect([broker.out, broker.prepared.size], 'out, and prepared').to.eql([0, 0]));
  const write = (id: number) => insert(dbs[0], id);
  const order = (id: number, scope?) => concat(write(id), send(mq, id)).pipe(transactional(tm, scope));
  /** Takes the broker down just before `command` reaches it. */
  const dieAt = (command: string) => {
    broker.before = (next, channel) => {
      if (next !== command) return;
      [broker.isDown, broker.before] = [true, noop];
      channel.abandon(boom);
    };
  };
  const stored = async () => [(await committed())[0], broker.delivered];
  return { xa, tm, mq, broker, reported, write, order, dieAt, stored, logged, proxies, at, db: dbs[0] };
}

describeXa('Two-phase commit with a participant from elsewhere', () => {
  for (const site of ['pg', 'mysql']) {
    it(`commits it with the database, or rolls both back, with the log on ${site}`, async () => {
      const { xa, tm, mq, broker, write, order, stored } = await withBroker({ site });
      expect(await value(xa.setup())).to.have.property('warnings');
      broker.commands.length = 0;
      await values(order(1));
      expect(await failure(concat(send(mq, 2), write(2), boom$).pipe(transactional(tm)))).to.equal(boom);
      expect(broker.commands).to.eql(['start', 'end', 'prepare', 'commit prepared', 'start', 'end', 'abort']);
      expect(await stored()).to.eql([[1], [1]]);
      expect(await value(xa.recover())).to.eql({ ...NOTHING, pruned: 1 });
    });
  }

  it('commits it in one phase if it is alone, and locally if the transaction is read-only', async () => {
    const { tm, mq, broker, logged } = await withBroker();
    await values(send(mq, 1).pipe(transactional(tm)));
    await values(statement(mq, noop).pipe(transactional(tm, { readOnly: true })));
    expect(broker.commands).to.eql(['start', 'end', 'commit in one phase', 'commit']);
    expect([broker.delivered, await logged()]).to.eql([[1], []]);
  });

  it('takes one that is given its name only to prepare', async () => {
    const { broker, order, stored } = await withBroker({ flaws: { demarcation: undefined } });
    await values(order(1));
    expect([broker.commands, await stored()]).to.eql([
      ['prepare', 'commit prepared'],
      [[1], [1]],
    ]);
  });

  it('leaves a read-only vote out of the second phase, and prunes its row', async () => {
    const { xa, tm, mq, broker, write, stored } = await withBroker();
    await values(concat(statement(mq, noop), write(1)).pipe(transactional(tm)));
    expect([broker.commands, await stored()]).to.eql([
      ['start', 'end', 'prepare'],
      [[1], []],
    ]);
    expect(await value(xa.recover())).to.eql({ ...NOTHING, pruned: 1 });
  });

  it('does not take a read-only vote for proof of a rollback, when the decision is lost and its row pruned', async () => {
    const { tm, mq, write, stored, proxies, at } = await withBroker({ proxied: true });
    void proxies[0].on('COMMIT', 'drop-reply');
    const lookingUp = proxies[0].hold('SELECT id FROM');
    const failing = failure(concat(statement(mq, noop), write(1)).pipe(transactional(tm)));
    const lookUp = await lookingUp;
    await at[0].look('delete from rxtx_decision');
    lookUp();
    expect(await failing).to.be.instanceOf(CommitOutcomeUnknownError);
    expect(await stored()).to.eql([[1], []]);
  });

  it('rolls the database back with its reason if it refuses to prepare, and gives its advice', async () => {
    const prepare = async () => ({ outcome: 'rolled-back', error: boom });
    const explain = (error, during) => (error === boom && during === 'prepare' ? 'is full.' : undefined);
    const { order, stored, logged } = await withBroker({ flaws: { prepare, explain } });
    expect(await failure(order(1)))
      .to.be.instanceOf(XaConfigurationError)
      .and.include({ message: 'The resource "mq" (Broker) is full.', cause: boom });
    expect([await stored(), await logged()]).to.eql([[[], []], []]);
  });

  for (const [title, flaws] of Object.entries({
    'a vote that means nothing': {
      prepare: (channel, xid) => TWO_PHASE.prepare(channel, xid).then(() => ({ outcome: 'committed' })),
    },
    'a mark that is not safe in SQL': { originOf: async () => ({ server: 's', mark: "1'); --" }) },
  })) {
    it(`rolls back on ${title}`, async () => {
      const { order, stored } = await withBroker({ flaws });
      expect(await failure(order(1)))
        .to.be.instanceOf(TypeError)
        .and.to.match(/the resource "mq"/);
      expect(await stored()).to.eql([[], []]);
    });
  }

  it('reports a branch that it ends against the decision, in every pass until that is forgotten', async () => {
    const finish = (channel, xid) => TWO_PHASE.finish(channel, xid, 'rollback', true);
    const { xa, order, stored } = await withBroker({ flaws: { finish } });
    const error = await failure(order(1));
    expect(error).to.be.instanceOf(HeuristicOutcomeError).and.include({ resource: 'mq' });
    expect([await stored(), keysIn((await value(xa.recover())).heuristic)]).to.eql([[[1], []], ['mq']]);
    expect(await value(xa.forget(error.transactionId))).to.equal(true);
    expect(await value(xa.recover())).to.eql(NOTHING);
  });

  for (const site of ['pg', 'mysql']) {
    it(`blames only the branch that went against the decision, however often it says so, with the log on ${site}`, async () => {
      const { db } = await withBroker({ site });
      const [sound, faulty] = [new Broker(), new Broker()];
      const amq = adapterFor(sound);
      const mq = adapterFor(faulty, { finish: async () => 'rollback' });
      const xa = new XaAdapter({ name: NAME, resources: { a: db, amq, mq }, log: 'a', recoverAfter: 0 });
      await failure(concat(send(amq, 1), send(mq, 1)).pipe(transactional(manage(xa).tm)));
      const { heuristic, failures } = await value(xa.recover());
      expect([keysIn(heuristic), failures, sound.delivered]).to.eql([['mq'], [], [1]]);
    });
  }

  it('keeps the decision while the broker is down, or another answers for it, or it holds the branch back', async () => {
    const { xa, broker, reported, order, dieAt, stored, logged } = await withBroker();
    dieAt('commit prepared');
    await values(order(1));
    expect(reported.splice(0).at(-1).error).to.be.instanceOf(BranchInDoubtError);
    const [transactionId] = await logged();
    const assertKept = async (why: string) => {
      const { pruned, failures } = await value(xa.recover());
      expect([pruned, await logged()]).to.eql([0, [transactionId]]);
      expect(failures.map(({ error }) => error.message).join()).to.include(why);
    };
    await assertKept('is down');

    const saved = [...broker.prepared];
    broker.prepared.clear();
    [broker.isDown, broker.name] = [false, 'an empty stand-by'];
    await assertKept('is not the server that prepared');
    expect((await failure(xa.forget(transactionId))).message).to.include('is not the server that prepared');

    broker.prepared.set(...saved[0]);
    broker.name = 'broker-1';
    broker.before = (command) => command === 'commit prepared' && Promise.reject(boom);
    await assertKept('may still be prepared');

    broker.before = noop;
    expect(await value(xa.recover())).to.eql({
      ...NOTHING,
      committed: [{ transactionId, resource: 'mq' }],
      pruned: 1,
    });
    expect(await stored()).to.eql([[1], [1]]);
  });

  it('has recovery roll back a branch whose vote was lost', async () => {
    async function prepare(channel, xid) {
      await TWO_PHASE.prepare(channel, xid);
      channel.broker.isDown = true;
      channel.abandon(boom);
      throw boom;
    }
    const { xa, broker, reported, order, stored } = await withBroker({ flaws: { prepare } });
    expect(await failure(order(1))).to.equal(boom);
    expect(reported.splice(0).at(-1).error).to.be.instanceOf(BranchInDoubtError);
    broker.isDown = false;
    expect(keysIn((await value(xa.recover())).rolledBack)).to.eql(['mq']);
    expect(await stored()).to.eql([[], []]);
  });

  it('abandons a connection on which it does not answer', async () => {
    const { db } = await withBroker();
    const broker = new Broker();
    const mq = adapterFor(broker, { listPrepared: () => new Promise(noop) }, { acquireTimeout: 20 });
    const xa = new XaAdapter({ name: NAME, resources: { a: db, mq }, log: 'a' });
    expect((await failure(xa.inDoubt())).message).to.include('did not answer within 20 ms');
    await until('the connection is back', () => broker.out === 0);
  });

  it('sets an isolation level on the database, and asks the broker for none', async () => {
    const { xa, tm, mq, db } = await withBroker();
    const [{ rows }, definition] = await values(
      concat(
        db.query('show transaction_isolation'),
        statement(mq, (channel) => channel.definition),
      ).pipe(transactional(tm, { isolation: 'SERIALIZABLE' })),
    );
    expect([rows[0].transaction_isolation, definition.isolation]).to.eql(['serializable', undefined]);
    expect([xa.isolationLevels, xa.defaultIsolation]).to.eql([db.isolationLevels, db.defaultIsolation]);
  });

  for (const begin of ['lazy', 'eager']) {
    it(`undoes a NESTED scope on the database between two sends, with begin: '${begin}'`, async () => {
      const { tm, mq, write, stored } = await withBroker();
      const nested = (work$) => work$.pipe(transactional(tm, { propagation: 'NESTED' }), swallow);
      const work$ = concat(send(mq, 1), nested(concat(write(1), boom$)), nested(write(2)), send(mq, 2));
      await values(work$.pipe(transactional(tm, { begin })));
      expect(await stored()).to.eql([[2], [1, 2]]);
    });
  }

  for (const [title, isEnlisted] of Object.entries({ 'its first': false, 'a later': true })) {
    it(`fails the transaction if ${title} send is in a NESTED scope, even if the error is caught`, async () => {
      const { tm, mq, write, stored } = await withBroker();
      const nested$ = send(mq, 2).pipe(transactional(tm, { propagation: 'NESTED' }), swallow);
      const error = await failure(
        concat(isEnlisted ? send(mq, 1) : [], write(1), nested$).pipe(transactional(tm)),
      );
      expect(error).to.be.instanceOf(UnsupportedTransactionOptionError);
      expect(error.message).to.include('"mq" (Broker) has no savepoints');
      expect(await stored()).to.eql([[], []]);
    });
  }

  it('passes on what it finds in setup(), and refuses a replica', async () => {
    const { db } = await withBroker();
    const setUpWith = (flaws) =>
      new XaAdapter({
        name: NAME,
        resources: { a: db, mq: adapterFor(new Broker(), flaws) },
        log: 'a',
      }).setup();
    const { warnings } = await value(setUpWith({ inspect: async () => ({ warnings: ['has no disk.'] }) }));
    expect(warnings).to.include('The resource "mq" has no disk.');
    const blocked$ = setUpWith({ inspect: async () => ({ blocker: 'has XA off.', warnings: [] }) });
    expect((await failure(blocked$)).message).to.equal('The resource "mq" (Broker) has XA off.');
    const replica$ = setUpWith({ serverOf: async () => ({ server: 's', isReplica: true }) });
    expect((await failure(replica$)).message).to.include('is a replica');
  });

  it('refuses it as the log, or with a method missing', async () => {
    const { db } = await withBroker();
    const make = (log: string, flaws?) => () =>
      new XaAdapter({ name: NAME, resources: { db, mq: adapterFor(new Broker(), flaws) }, log: log as 'db' });
    expect(make('mq')).to.throw(XaConfigurationError, '"mq" (Broker) cannot keep the log');
    expect(make('db', { finish: undefined })).to.throw(TypeError, 'twoPhase.finish of the resource "mq"');
    expect(make('db', { demarcation: { start: noop } })).to.throw(TypeError, 'twoPhase.demarcation.end');
  });
});
