/** Small adapters, written against the public interface alone, of the kinds that it is meant to carry. */
import { expect } from 'chai';
import { concat, merge } from 'rxjs';
import {
  currentTransaction,
  PoolDeadlockError,
  ReactiveTransactionManager,
  statement,
  transactional,
  UnsupportedTransactionOptionError,
} from '../../../lib';
import { watched } from '../../support/clean-up';
import { setUp, SLEEP } from '../../support/fixture';
import { boom, boom$, failure, swallow, value, values, watch } from '../../support/observe';
import { committed, look, untilSleeping } from '../../support/server';

const manage = (adapter, options?) => watched(new ReactiveTransactionManager(adapter, options));

describe('an adapter with no savepoints, levels or cancel, such as a broker (simulated)', () => {
  function broker(overrides = {}) {
    const log: string[] = [];
    const adapter = {
      name: 'Broker',
      isolationLevels: [],
      connect: async () => ({
        begin: () => void log.push('begin'),
        commit: async () => (log.push('commit'), { outcome: 'committed' }),
        rollback: () => void log.push('rollback'),
        release: (destroy) =>
          new Promise(setImmediate).then(() => void log.push(destroy ? 'destroy' : 'release')),
        ...overrides,
      }),
    };
    return { adapter, log, publish: (text) => statement(adapter, () => void log.push(text)) };
  }

  it('is driven through begin, statements, the end and an awaited release', async () => {
    const { adapter, log, publish } = broker();
    const tm = manage(adapter);
    await values(merge(publish('a'), publish('b')).pipe(transactional(tm)));
    await failure(concat(publish('c'), boom$).pipe(transactional(tm)));
    await values(publish('d'));
    expect(log.join(' ')).to.equal('begin a b commit release begin c rollback release d release');
  });

  it('refuses NESTED inside a transaction, and any isolation level', async () => {
    const { adapter, log, publish } = broker();
    const tm = manage(adapter);
    const nested$ = publish('a').pipe(transactional(tm, { propagation: 'NESTED' }), transactional(tm));
    const isolated$ = publish('a').pipe(transactional(tm, { isolation: 'SERIALIZABLE' }));
    for (const work$ of [nested$, isolated$]) {
      expect(await failure(work$)).to.be.instanceOf(UnsupportedTransactionOptionError);
    }
    expect(log).to.eql([]);
  });

  it('has a commit that throws reported as unknown, and its connection destroyed', async () => {
    const { adapter, log, publish } = broker({ commit: () => JSON.parse('') });
    expect((await failure(publish('a').pipe(transactional(manage(adapter))))).code).to.equal(
      'COMMIT_OUTCOME_UNKNOWN',
    );
    expect(log.at(-1)).to.equal('destroy');
  });

  it('has a failed release reported without changing the outcome', async () => {
    const { adapter, publish } = broker({ release: () => Promise.reject(boom) });
    const reported: unknown[] = [];
    const tm = manage(adapter, { onError: (error) => reported.push(error) });
    expect(await values(publish('a').pipe(transactional(tm)))).to.have.length(1);
    expect(reported).to.eql([boom]);
  });
});

describe('an adapter that sends BEGIN with the first statement', () => {
  function fusing(pool, beginSql) {
    const adapter = {
      name: 'Fusing',
      isolationLevels: [],
      async connect(host) {
        const client = await pool.connect();
        let isOwed = false;
        return {
          begin: () => void (isOwed = true),
          async run(sql) {
            if (!isOwed) return client.query(sql);
            isOwed = false;
            return client
              .query(`${beginSql}; ${sql}`)
              .catch((error) => (host.lost(error), Promise.reject(error)));
          },
          commit: () => client.query('COMMIT').then(() => ({ outcome: 'committed' })),
          rollback: () => client.query('ROLLBACK'),
          release: (destroy) => client.release(destroy),
        };
      },
    };
    const insert = (id) =>
      statement(adapter, (connection) => connection.run(`insert into item values (${id})`));
    return { tm: manage(adapter), insert };
  }

  it('saves a round trip', async () => {
    const { pool, sent } = setUp();
    const { tm, insert } = fusing(pool, 'BEGIN');
    await values(concat(insert(1), insert(2)).pipe(transactional(tm)));
    expect(sent).to.have.length(3);
    expect(await look('select count(*)::int from item group by xid')).to.eql([{ count: 2 }]);
  });

  it('autocommits nothing when that BEGIN never ran', async () => {
    const { tm, insert } = fusing(setUp().pool, 'BEGIN nonsense');
    const work$ = concat(insert(1).pipe(swallow), insert(2));
    expect((await failure(work$.pipe(transactional(tm)))).code).to.equal('42601');
    expect(await committed()).to.eql([]);
  });
});

describe('an adapter made of adapters', () => {
  /** Enlists each member on first use, `limit` of them at most, and ends them one after another. */
  function composite(members, limit = Infinity) {
    return manage({
      name: 'Composite',
      isolationLevels: [],
      covers: (member) => members.includes(member),
      async connect(host) {
        const enlisted = new Map();
        let definition;
        return {
          begin: (given) => void (definition = given),
          async enlist(member) {
            if (enlisted.has(member)) return enlisted.get(member);
            if (enlisted.size === limit) throw boom;
            const connection = await host.borrow(member);
            enlisted.set(member, connection);
            await connection.begin(definition);
            return connection;
          },
          async commit() {
            const replies = [];
            for (const connection of enlisted.values()) replies.push(await connection.commit());
            if (new Set(replies.map(({ outcome }) => outcome)).size > 1)
              throw new Error('The members disagree.');
            return replies[0] ?? { outcome: 'committed' };
          },
          async rollback() {
            for (const connection of enlisted.values()) await connection.rollback();
          },
          release: () => undefined,
        };
      },
    });
  }

  it("holds its members' statements, with no change to the code that issues them", async () => {
    const [a, b, unused] = [setUp(), setUp(), setUp()];
    const tm = composite([a.db, b.db, unused.db]);
    await failure(concat(a.insert(1), b.insert(2), boom$).pipe(transactional(tm)));
    await values(merge(a.insert(3), b.insert(4), a.insert(5)).pipe(transactional(tm)));
    expect(await committed()).to.eql([3, 4, 5]);
    expect(unused.counts.acquired).to.equal(0);
  });

  it("is joined by a member's own manager, and suspended for that member alone", async () => {
    const [a, b] = [setUp(), setUp()];
    const run = composite([a.db, b.db]).run(async () => {
      expect(currentTransaction(a.tm).isNew).to.equal(true);
      await value(a.insert(1).pipe(transactional(a.tm, { propagation: 'MANDATORY' })));
      await value(
        concat(a.insert(2), b.insert(3)).pipe(transactional(a.tm, { propagation: 'REQUIRES_NEW' })),
      );
      throw boom;
    });
    expect(await failure(run)).to.equal(boom);
    expect(await committed()).to.eql([2]);
  });

  it("refuses to open inside a member's transaction, which it could not join", async () => {
    const { tm, db, insert } = setUp();
    const work$ = insert(1).pipe(transactional(composite([db])), transactional(tm));
    expect((await failure(work$)).code).to.equal('ILLEGAL_TRANSACTION_STATE');
  });

  it("has its members' trouble noticed, and their statements cancelled", async () => {
    const [a, b] = [setUp(), setUp()];
    const tm = composite([a.db, b.db]);
    for (const sql of ['select 1/0', 'ROLLBACK']) {
      const work$ = concat(a.insert(1), b.db.query(sql).pipe(swallow), b.insert(2).pipe(swallow));
      expect((await failure(work$.pipe(transactional(tm)))).code).to.equal('UNEXPECTED_ROLLBACK');
    }
    const run = watch(concat(a.insert(1), b.db.query(SLEEP)).pipe(transactional(tm)));
    await untilSleeping();
    run.unsubscribe();
    await tm.drain();
    expect(b.counts.destroyed).to.equal(0);
    expect(await committed()).to.eql([]);
  });

  it("lets one member's use() callback issue another's statements", async () => {
    const [a, b] = [setUp(), setUp()];
    const tm = composite([a.db, b.db]);
    await values(
      a.db.use(() => concat(b.insert(1), a.insert(2).pipe(transactional(tm)))).pipe(transactional(tm)),
    );
    expect(await committed()).to.eql([1, 2]);
  });

  it('can keep a transaction on one target, as a router must', async () => {
    const [a, b] = [setUp(), setUp()];
    const work$ = concat(a.insert(1), b.insert(2)).pipe(transactional(composite([a.db, b.db], 1)));
    expect(await failure(work$)).to.equal(boom);
    expect(await committed()).to.eql([]);
  });

  it("gets deadlock detection on its members' pools", async () => {
    const { db, insert } = setUp({ max: 1 });
    const tm = composite([db]);
    const work$ = concat(insert(1), insert(2).pipe(transactional(tm, { propagation: 'REQUIRES_NEW' })));
    expect(await failure(work$.pipe(transactional(tm)))).to.be.instanceOf(PoolDeadlockError);
  });
});
