import { expect } from 'chai';
import { concat, defer, forkJoin, merge, of } from 'rxjs';
import sinon from 'sinon';
import {
  currentTransaction,
  IllegalTransactionStateError,
  ImplicitCommitError,
  PoolDeadlockError,
  RoutingAdapter,
  TransactionTimeoutError,
  transactional,
  UnexpectedRollbackError,
} from '../../../lib';
import { TestTransaction } from '../../../lib/testing';
import { XaAdapter } from '../../../lib/distributed/xa';
import { manage } from '../../support/clean-up';
import {
  boom,
  boom$,
  deferred,
  failure,
  hang,
  ids,
  step,
  swallow,
  value,
  values,
  watch,
} from '../../support/observe';
import { until } from '../../support/server';
import { LAYOUTS, MIXED, setUp } from './fixture';
import { describeXa } from './sites';

const NESTED = { propagation: 'NESTED' } as const;

const POOLS = {
  'default pools': {},
  'pools that pipeline, take several statements and name placeholders': {
    pool: {
      pg: { pipeline: true },
      mysql: { multipleStatements: true, namedPlaceholders: true, nestTables: true },
    },
  },
};

/** A step at which `count` chains wait for one another. */
function rendezvous(count: number) {
  const { promise, resolve } = deferred();
  return defer(() => (--count === 0 && resolve(), promise));
}

describeXa('A global transaction', () => {
  for (const [title, layout] of Object.entries(LAYOUTS)) {
    for (const [pools, setup] of Object.entries(POOLS)) {
      it(`commits or rolls back as a whole, with ${title} and ${pools}`, async () => {
        const { tm, everywhere, transfer, committed, logged } = await setUp(layout, { ...setup, max: 1 });
        expect(await failure(concat(everywhere(1), boom$).pipe(transactional(tm)))).to.equal(boom);
        expect(await values(transfer(2))).to.eql([2, 2]);
        expect(await committed()).to.eql([[2], [2]]);
        expect(await logged()).to.have.length(1);
      });
    }
  }

  for (const [title, layout] of MIXED) {
    it(`commits one resource in one phase with no log, with ${title}`, async () => {
      const { tm, at, dbs, proxies, insert, committed } = await setUp(layout, { proxied: true });
      await at[0].look('drop table rxtx_decision');
      void proxies[1].on('PREPARE', 'cut');
      await values(insert(dbs[1], 1).pipe(transactional(tm)));
      expect(proxies[0].requests()).to.equal(0);
      await values(insert(dbs[0], 2).pipe(transactional(tm)));
      await values(insert(dbs[1], 3).pipe(transactional(tm, { begin: 'eager' })));
      expect(await committed()).to.eql([[2], [1, 3]]);
    });

    it(`prepares and logs nothing if it is read-only, and refuses writes, with ${title}`, async () => {
      const { tm, dbs, proxies, insert, logged } = await setUp(layout, { proxied: true });
      void proxies[1].on('PREPARE', 'cut');
      const readOnly = transactional(tm, { readOnly: true });
      expect(
        await values(concat(...dbs.map((db) => db.query('select * from item'))).pipe(readOnly)),
      ).to.have.length(2);
      for (const db of dbs)
        expect((await failure(insert(db, 1).pipe(readOnly))).message).to.match(/read.only/i);
      expect(await logged()).to.eql([]);
    });

    it(`commits beside a branch that only read, with ${title}`, async () => {
      const { tm, dbs, insert, committed } = await setUp(layout);
      await values(concat(insert(dbs[0], 1), dbs[1].query('select * from item')).pipe(transactional(tm)));
      expect(await committed()).to.eql([[1], []]);
    });

    it(`takes in the scopes of a resource's own manager, with ${title}`, async () => {
      const { tm, dbs, insert, committed } = await setUp(layout);
      const local = (id, options?) =>
        concat(...dbs.map((db) => insert(db, id).pipe(transactional(manage(db).tm, options))));
      await failure(
        concat(local(1), local(2, { propagation: 'REQUIRES_NEW' }), boom$).pipe(transactional(tm)),
      );
      await values(local(3, { propagation: 'MANDATORY' }).pipe(transactional(tm)));
      expect(await committed()).to.eql([
        [2, 3],
        [2, 3],
      ]);
    });

    for (const [pools, setup] of Object.entries(POOLS)) {
      it(`rolls a savepoint back on a resource that enlisted inside it, with ${title} and ${pools}`, async () => {
        const { tm, dbs, insert, everywhere, committed } = await setUp(layout, setup);
        const nested = (...steps) => concat(...steps).pipe(transactional(tm, NESTED), swallow);
        await values(
          concat(
            insert(dbs[0], 1),
            nested(nested(everywhere(2)), boom$),
            nested(everywhere(3), nested(everywhere(3))),
          ).pipe(transactional(tm)),
        );
        expect(await committed()).to.eql([[1, 3], [3]]);
      });
    }

    it(`takes in use(), db.pool and readBatches(), with ${title}`, async () => {
      const { tm, dbs, committed } = await setUp(layout, { max: 1 });
      const work = (id) => async () => {
        for (const db of dbs) {
          await value(db.use((native) => native.query(`insert into item values (${id})`)));
          await db.pool.query(`insert into item values (${id + 1})`);
          expect(await value(db.readBatches('select * from item', () => undefined))).to.equal(2);
        }
        if (id === 1) throw boom;
      };
      expect(await failure(tm.run(work(1)))).to.equal(boom);
      await tm.run(work(3));
      expect(await committed()).to.eql([
        [3, 4],
        [3, 4],
      ]);
    });

    it(`is undone with the test transactions of its resources, with ${title}`, async () => {
      const { tm, dbs, everywhere, transfer, committed } = await setUp(layout);
      const tests = dbs.map((db) => new TestTransaction(db));
      for (const test of tests) await test.begin();
      await values(transfer(1));
      await failure(concat(everywhere(2), boom$).pipe(transactional(tm)));
      const counts = await values(
        concat(...dbs.map((db) => db.readBatches('select * from item', () => undefined))),
      );
      for (const test of tests) await test.end();
      expect([counts, await committed()]).to.eql([
        [1, 1],
        [[], []],
      ]);
    });
  }

  it('keeps its decision on a resource that it did not use', async () => {
    const { tm, dbs, insert, committed, logged } = await setUp(['pg', 'mysql', 'pg2'], { max: 1 });
    await values(merge(insert(dbs[1], 1), insert(dbs[2], 1)).pipe(transactional(tm)));
    expect(await committed()).to.eql([[], [1], [1]]);
    expect(await logged()).to.have.length(1);
  });

  it('takes no connection for no statement, and all of them if it is eager', async () => {
    const { tm, proxies } = await setUp(['pg', 'mysql'], { proxied: true });
    await values(of(1).pipe(transactional(tm)));
    expect(proxies.map(({ requests }) => requests())).to.eql([0, 0]);
    const transaction = await value(tm.getTransaction({ begin: 'eager' }));
    for (const { requests } of proxies) expect(requests()).to.be.above(0);
    await value(tm.commit(transaction));
  });

  it('sets its isolation level on every resource', async () => {
    const { tm, at, dbs, insert } = await setUp(['pg', 'mysql']);
    const seen = await tm.run(
      async () => {
        await value(dbs[1].query('select * from item'));
        await at[1].look('insert into item values (1)');
        await value(insert(dbs[0], 1));
        return [
          (await value(dbs[1].query('select * from item')))[0],
          (await value(dbs[0].query('show transaction_isolation'))).rows,
        ];
      },
      { isolation: 'READ_UNCOMMITTED' },
    );
    expect(seen).to.eql([[{ id: 1 }], [{ transaction_isolation: 'read uncommitted' }]]);
  });

  it('rolls back everywhere after an error on PostgreSQL that was caught', async () => {
    const { tm, dbs, insert, everywhere, committed } = await setUp(['mysql', 'pg']);
    const error = await failure(
      concat(everywhere(1), insert(dbs[1], 1).pipe(swallow)).pipe(transactional(tm)),
    );
    expect(error).to.be.instanceOf(UnexpectedRollbackError);
    expect(await committed()).to.eql([[], []]);
  });

  it('goes on after MariaDB has refused DDL and COMMIT in its branch', async () => {
    const { tm, dbs, everywhere, committed } = await setUp(['pg', 'mysql']);
    const refused$ = concat(
      ...['create table scratch (id int)', 'commit'].map((sql) => dbs[1].query(sql).pipe(swallow)),
    );
    expect(await failure(concat(everywhere(1), refused$, boom$).pipe(transactional(tm)))).to.equal(boom);
    expect(await values(concat(everywhere(2), refused$).pipe(transactional(tm)))).to.eql([2, 2]);
    expect(await committed()).to.eql([[2], [2]]);
  });

  it('says so if a statement committed one branch by itself', async () => {
    const { tm, dbs, everywhere, committed } = await setUp(['mysql', 'pg']);
    const error = await failure(concat(everywhere(1), dbs[1].query('commit')).pipe(transactional(tm)));
    expect(error).to.be.instanceOf(ImplicitCommitError);
    expect(await committed()).to.eql([[], [1]]);
  });

  it('is retried as a whole after a deadlock inside a MariaDB branch', async () => {
    const { tm, dbs, insert, at, committed } = await setUp(['pg', 'mysql']);
    await at[1].look('insert into item values (1), (2)');
    const meet$ = rendezvous(2);
    const lock = (id) => dbs[1].query(`select * from item where id = ${id} for update`);
    const attempts = [];
    const cross = (first, second) =>
      concat(
        step(() => attempts.push(currentTransaction().attempt)),
        insert(dbs[0], first),
        lock(first),
        meet$,
        lock(second),
      ).pipe(transactional(tm, { retry: 1 }));
    await value(forkJoin([cross(1, 2), cross(2, 1)]));
    expect([attempts, (await committed())[0]]).to.eql([
      [1, 1, 2],
      [1, 2],
    ]);
  });

  it('ends a deadlock across two databases by its timeout', async () => {
    const { xa, tm, dbs, insert, committed } = await setUp(['pg', 'mysql']);
    expect(xa.defaultTimeout).to.equal(30_000);
    sinon.stub(xa, 'defaultTimeout').value(500);
    const meet$ = rendezvous(2);
    const cross = (first, second, options?) =>
      concat(insert(first, 1), meet$, insert(second, 1)).pipe(transactional(tm, options));
    const [error] = await Promise.all([
      failure(cross(dbs[0], dbs[1])),
      values(cross(dbs[1], dbs[0], { timeout: Infinity })),
    ]);
    expect(error).to.be.instanceOf(TransactionTimeoutError);
    expect(await committed()).to.eql([[1], [1]]);
  });

  it("has no default timeout if its manager's defaults set one", async () => {
    const { xa, tm, dbs } = await setUp(['pg', 'mysql'], { defaults: { timeout: Infinity } });
    sinon.stub(xa, 'defaultTimeout').value(1);
    expect(await values(dbs[0].query('select pg_sleep(0.02)').pipe(transactional(tm)))).to.have.length(1);
  });

  it('cancels a running statement and rolls back when the subscriber leaves', async () => {
    const { tm, at, dbs, everywhere, committed } = await setUp(['pg', 'mysql'], { max: 1 });
    const { unsubscribe } = watch(
      concat(everywhere(1), dbs[1].query('do sleep(30)')).pipe(transactional(tm)),
    );
    const sleepers = () =>
      at[1].look("select 1 from information_schema.processlist where info = 'do sleep(30)'");
    await until('it sleeps', async () => (await sleepers()).length > 0);
    unsubscribe();
    await tm.drain();
    expect([await sleepers(), await committed()]).to.eql([[], [[], []]]);
  });

  it("refuses to join a transaction of a resource's own manager", async () => {
    const { dbs, transfer } = await setUp(['pg', 'mysql']);
    expect(await failure(transfer(1).pipe(transactional(manage(dbs[0]).tm)))).to.be.instanceOf(
      IllegalTransactionStateError,
    );
  });

  it("refuses to join, or to be joined by, another composite's transaction on the same resources", async () => {
    const { tm, dbs, everywhere, committed } = await setUp(['pg', 'mysql']);
    const routed = manage(new RoutingAdapter({ primary: dbs[0] })).tm;
    const twin = manage(new XaAdapter({ name: 'twin', resources: { a: dbs[0], b: dbs[1] }, log: 'a' })).tm;
    const rerouted = manage(new RoutingAdapter({ primary: dbs[0] })).tm;
    for (const [inner, outer] of [
      [tm, routed],
      [routed, tm],
      [twin, tm],
      [rerouted, routed],
    ]) {
      const error = await failure(everywhere(1).pipe(transactional(inner), transactional(outer)));
      expect(error).to.be.instanceOf(IllegalTransactionStateError);
    }
    expect(await committed()).to.eql([[], []]);
  });

  describe('and the pools', () => {
    for (const max of [1, 3]) {
      it(`do not lock up under transfers in both directions, with ${max} connections each`, async () => {
        const { tm, dbs, insert, committed } = await setUp(['pg', 'mysql'], { max });
        const transfer = (id) =>
          concat(insert(dbs[id % 2], id), insert(dbs[1 - (id % 2)], id)).pipe(transactional(tm));
        await values(merge(...ids(40).map(transfer)));
        expect(await committed()).to.eql([ids(40), ids(40)]);
      });
    }

    it('let a waiting transaction leave, and serve the next', async () => {
      const { tm, dbs, insert, committed } = await setUp(['pg', 'mysql'], { max: 1 });
      const { reached, hang$ } = hang();
      const holder = watch(concat(insert(dbs[0], 1), hang$).pipe(transactional(tm)));
      await reached;
      expect(await failure(insert(dbs[1], 2).pipe(transactional(tm, { timeout: 20 })))).to.be.instanceOf(
        TransactionTimeoutError,
      );
      const next = values(insert(dbs[1], 3).pipe(transactional(tm)));
      holder.unsubscribe();
      await next;
      expect(await committed()).to.eql([[], [3]]);
    });

    for (const begin of ['lazy', 'eager'] as const) {
      it(`let it go on after a NESTED scope, begun ${begin}, has timed out waiting for one`, async () => {
        const { tm, dbs, insert, transfer, committed } = await setUp(['pg', 'mysql'], { max: 1 });
        const taken = await dbs[0].capacity.pool.connect();
        const late$ = insert(dbs[0], 1).pipe(transactional(tm, { ...NESTED, begin, timeout: 20 }), swallow);
        await values(
          concat(late$, insert(dbs[1], 1), late$, insert(dbs[1], 2)).pipe(transactional(tm)),
        ).finally(() => taken.release());
        await values(transfer(3));
        expect(await committed()).to.eql([[3], [1, 2, 3]]);
      });
    }

    it('serve REQUIRES_NEW on a free pool, and refuse it at once on the one that the outer scope holds', async () => {
      const { tm, dbs, insert, committed } = await setUp(['pg', 'mysql'], { max: 1 });
      const inside = (db, id) =>
        concat(
          insert(dbs[0], id),
          insert(db, id + 1).pipe(transactional(tm, { propagation: 'REQUIRES_NEW' })),
        ).pipe(transactional(tm));
      await values(inside(dbs[1], 1));
      expect(await failure(inside(dbs[0], 3))).to.be.instanceOf(PoolDeadlockError);
      expect(await committed()).to.eql([[1], [2]]);
    });
  });
});
