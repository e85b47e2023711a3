import { expect } from 'chai';
import { EMPTY, catchError, concat, filter, merge, mergeMap, range, take, tap } from 'rxjs';
import sinon from 'sinon';
import { currentTransaction, transactional } from '../../../lib';
import { BranchInDoubtError, XaConfigurationError } from '../../../lib/distributed/xa';
import { afterSpec } from '../../support/clean-up';
import { failure, ids, value, values, watch } from '../../support/observe';
import { until } from '../../support/server';
import {
  account,
  instance,
  keysIn,
  MIXED,
  prunedFor,
  recoverElsewhere,
  setUp,
  strand,
  TEXTS,
  WRITE_ROW,
} from './fixture';
import { describeXa, NAME } from './sites';

const NOTHING = { committed: [], rolledBack: [], heuristic: [], failures: [], pruned: 0 };

describeXa('Recovery', () => {
  for (const [title, layout] of MIXED) {
    describe(`with ${title}`, () => {
      it('commits what was decided, rolls back the rest, and then has nothing to do', async () => {
        const { xa, committed, logged } = await setUp(layout, {
          max: 1,
          adapter: { requireTransaction: true },
        });
        const [decided, undecided] = [await strand(layout, 1, 'commit'), await strand(layout, 2, 'rollback')];
        expect(await values(xa.recover())).to.eql([
          {
            ...NOTHING,
            committed: [{ transactionId: decided, resource: 'b' }],
            rolledBack: [{ transactionId: undecided, resource: 'b' }],
            pruned: prunedFor(layout),
          },
        ]);
        expect([await committed(), await logged(), await value(xa.recover())]).to.eql([
          [[1], [1]],
          [],
          NOTHING,
        ]);
      });

      it('leaves a branch and its row until they are older than recoverAfter, or the clock proves wrong', async () => {
        const { xa, prepared } = await setUp(layout, { options: { recoverAfter: 60_000 } });
        await strand(layout, 1, 'commit');
        expect(await value(xa.recover())).to.eql(NOTHING);
        const earlier = Date.now() - 600_000;
        sinon.stub(Date, 'now').returns(earlier);
        expect(keysIn((await value(xa.recover())).committed)).to.eql(['b']);
        expect(await prepared()).to.eql([]);
      });

      it('touches no branch and no row of another name', async () => {
        const { xa, at, prepared, committed } = await setUp(layout);
        const other = { options: { name: `${NAME}2` } };
        await strand(layout, 1, 'commit', other);
        await strand(layout, 2, 'rollback', other);
        expect(await value(xa.recover())).to.eql(NOTHING);
        expect([(await prepared()).length, (await at[0].look('select id from rxtx_decision')).length]).to.eql(
          [2, 1],
        );
        await recoverElsewhere(layout, other);
        expect(await committed()).to.eql([[1], [1]]);
      });

      it('presumes nothing about a branch that another log decides', async () => {
        const { at, committed } = await setUp(layout);
        const moved = await instance(layout, { options: { table: `${at[0].database.schema}.Moved` } });
        await value(moved.xa.setup());
        afterSpec('pools', () => at[0].look(`drop table ${at[0].kind === 'pg' ? '"Moved"' : 'Moved'}`));
        await strand(layout, 1, 'commit');
        const { rolledBack, failures } = await value(moved.xa.recover());
        expect([rolledBack, failures.length]).to.eql([[], 1]);
        expect(failures[0].error.message).to.include('another log');
        await recoverElsewhere(layout);
        expect(await committed()).to.eql([[1], [1]]);
      });

      it('presumes nothing while the log cannot be read', async () => {
        const { xa, proxies, committed } = await setUp(layout, { proxied: true });
        await strand(layout, 1, 'commit');
        void proxies[0].on(WRITE_ROW, 'cut');
        const { failures, ...rest } = await value(xa.recover());
        expect({ ...rest, failures: [] }).to.eql(NOTHING);
        expect(failures.map(({ error }) => error.constructor)).to.eql([BranchInDoubtError]);
        await value(xa.recover());
        expect(await committed()).to.eql([[1], [1]]);
      });

      it('keeps the row of a branch whose server cannot be reached', async () => {
        const { at, transfer, logged } = await setUp(layout);
        await values(transfer(1));
        const wrongPassword = Object.assign(new URL(at[1].database.url), {
          username: 'nobody',
          password: 'wrong',
        }).href;
        const { failures, pruned } = await recoverElsewhere(layout, { urls: [undefined, wrongPassword] });
        expect([keysIn(failures), pruned, (await logged()).length]).to.eql([['b'], 0, 1]);
        expect(await recoverElsewhere(layout)).to.include({ pruned: 1 });
      });

      it('keeps a row that names a resource which the adapter lacks', async () => {
        const { transfer } = await setUp(layout);
        await values(transfer(1));
        const { failures, pruned } = await recoverElsewhere(layout.slice(0, 1));
        expect(pruned).to.equal(0);
        expect(failures[0].error.message).to.include('names the resource "b"');
      });

      it('lets a coordinator that decides while it waits win', async () => {
        const { at, proxies, transfer, committed } = await setUp(layout, { proxied: true });
        const holding = proxies[0].hold('COMMIT');
        const transferring = values(transfer(1));
        const decide = await holding;
        const recovering = recoverElsewhere(layout);
        const isWaiting =
          at[0].kind === 'pg'
            ? "select 1 from pg_stat_activity where wait_event_type = 'Lock'"
            : "select 1 from information_schema.processlist where info like 'INSERT INTO%'";
        await until('recovery waits for the key', async () => (await at[0].look(isWaiting)).length > 0);
        decide();
        expect(await recovering).to.deep.include({ rolledBack: [], failures: [], heuristic: [] });
        expect([await transferring, await committed()]).to.eql([
          [1, 1],
          [[1], [1]],
        ]);
      });

      it('harms no live transaction, even with a recoverAfter of 0', async function () {
        this.timeout(120_000);
        const { transfer, committed } = await setUp(layout);
        const errors = [];
        const recoverers = await Promise.all([instance(layout), instance(layout)]);
        const recovering = watch(
          merge(
            ...recoverers.map(({ xa }) =>
              xa.keepRecovering({ interval: 1, onError: (error) => errors.push(error) }),
            ),
          ),
        );
        await values(range(1, 300).pipe(mergeMap((id) => transfer(id), 4))).finally(recovering.unsubscribe);
        expect(await committed()).to.eql([ids(300), ids(300)]);
        expect(recovering.seen.flatMap(({ rolledBack, heuristic }) => [...rolledBack, ...heuristic])).to.eql(
          [],
        );
        expect(errors).to.eql([]);
      });

      it('works on pools with autocommit off and serializable defaults', async () => {
        const { at, committed, logged } = await setUp(layout);
        await strand(layout, 1, 'commit');
        await strand(layout, 2, 'rollback');
        const options = `-c search_path=${at.find(({ kind }) => kind === 'pg').database.schema} -c default_transaction_isolation=serializable`;
        const urls = at.map(({ kind, database }) => {
          const url = new URL(database.url);
          if (kind === 'pg') url.searchParams.set('options', options);
          return url.href;
        });
        const { xa, dbs } = await instance(layout, { urls });
        dbs
          .find(({ name }) => name === 'MySQL')
          .capacity.pool.on('connection', (connection) => connection.query('set autocommit = 0'));
        expect(await value(xa.recover())).to.deep.include({ failures: [], pruned: prunedFor(layout) });
        expect([await committed(), await logged()]).to.eql([[[1], [1]], []]);
      });

      it('closes the connection of a coordinator that is stuck, also where locks time out and pools reset', async () => {
        const pool = { pg: { lock_timeout: 100 }, mysql: { resetOnRelease: true } };
        const { proxies, transfer, committed, prepared, reported } = await setUp(layout, {
          proxied: true,
          max: 1,
          pool,
        });
        await values(transfer(1));
        const holding = proxies[0].hold('COMMIT');
        const failing = failure(transfer(2));
        await holding;
        expect(await recoverElsewhere(layout, { pool })).to.deep.include({ failures: [], committed: [] });
        await failing;
        expect([await committed(), await prepared()]).to.eql([[[1], [1]], []]);
        reported.splice(0);
      });

      it('finds a decision that was made while the connection was set to another schema with a log', async () => {
        const { tm, at, dbs, proxies, everywhere, committed, reported } = await setUp(layout, {
          proxied: true,
        });
        const isPostgres = at[0].kind === 'pg';
        const tenant = `${at[0].database.schema}_tenant`;
        await at[0].look(`create schema ${tenant}`);
        afterSpec('proxies', () => at[0].look(`drop schema ${tenant}${isPostgres ? ' cascade' : ''}`));
        await at[0].look(`create table ${tenant}.rxtx_decision as select * from rxtx_decision`);
        for (let tries = 0; tries < 2; tries++) void proxies[1].on(TEXTS[at[1].kind].commit, 'cut');
        const switch$ = dbs[0].query(isPostgres ? `set search_path = ${tenant}` : `use ${tenant}`);
        await values(concat(everywhere(1), switch$).pipe(transactional(tm)));
        reported.splice(0);
        await recoverElsewhere(layout);
        expect(await committed()).to.eql([[1], [1]]);
      });

      it('reads past the type parsers and casts of its pools', async () => {
        const { committed } = await setUp(layout);
        await strand(layout, 1, 'commit');
        const pool = {
          pg: { types: { getTypeParser: () => (text) => ({ text }) } },
          mysql: { typeCast: () => ({}) },
        };
        expect(await recoverElsewhere(layout, { pool })).to.deep.include({ failures: [] });
        expect(await committed()).to.eql([[1], [1]]);
      });

      it('prunes more rows than fit in one page', async () => {
        const { xa, at, transfer, logged } = await setUp(layout);
        await values(transfer(1));
        const [[id, branches]] = await at[0].look('select id, branches from rxtx_decision');
        const rows = ids(2_100).map(
          (n) => `('${id.slice(0, -4)}${n.toString(36).padStart(3, '0')}z', 1, '${branches}')`,
        );
        await at[0].look(`insert into rxtx_decision (id, format, branches) values ${rows}`);
        expect([await value(xa.recover()), await logged()]).to.eql([{ ...NOTHING, pruned: 2_101 }, []]);
      });

      it('goes on after a failure, tells onError, and stops when it is unsubscribed', async () => {
        const { xa, proxies, at, committed } = await setUp(layout, { proxied: true });
        await strand(layout, 1, 'commit');
        void proxies[1].on(TEXTS[at[1].kind].commit, 'cut');
        const heard = [];
        const onError = (error, { during }) => heard.push([error.code, during]);
        await value(
          xa.keepRecovering({ interval: 1, onError }).pipe(
            filter((report) => report.committed.length > 0),
            take(1),
          ),
        );
        expect([heard, await committed()]).to.eql([[['BRANCH_IN_DOUBT', 'recovery']], [[1], [1]]]);
      });

      it('gives its connection back if it is unsubscribed in the middle of a pass', async () => {
        const { xa, proxies, transfer } = await setUp(layout, { proxied: true, max: 1 });
        const stalled = proxies[0].on(WRITE_ROW, 'stall');
        const { unsubscribe } = watch(xa.recover());
        await stalled;
        unsubscribe();
        expect(await values(transfer(1))).to.eql([1, 1]);
      });
    });
  }

  it("emits in its subscriber's context, and takes no part in that transaction", async () => {
    const { xa, tm } = await setUp(['pg', 'mysql']);
    let name;
    await value(
      xa.recover().pipe(
        tap(() => (name = currentTransaction()?.name)),
        transactional(tm, { name: 'outer', readOnly: true }),
      ),
    );
    expect(name).to.equal('outer');
  });

  it('leaves the branches of a service of the same name in another MariaDB database', async () => {
    const { at, prepared, committed } = await setUp(['pg', 'mysql']);
    await strand(['pg', 'mysql'], 1, 'commit');
    const { xa } = await setUp(['pg2', 'mysql'], {
      urls: [undefined, at[1].database.url.replace(/\w+$/, 'mysql')],
    });
    expect([await value(xa.recover()), (await prepared()).length]).to.eql([NOTHING, 1]);
    await recoverElsewhere(['pg', 'mysql']);
    expect(await committed()).to.eql([[1], [1]]);
  });

  it('finishes a MariaDB branch that only read, which the server rolls back when its connection closes', async () => {
    const { tm, dbs, proxies, insert, prepared, reported } = await setUp(['pg', 'mysql'], { proxied: true });
    for (let tries = 0; tries < 2; tries++) void proxies[1].on('XA COMMIT', 'cut');
    await values(merge(insert(dbs[0], 1), dbs[1].query('select * from item')).pipe(transactional(tm)));
    reported.splice(0);
    expect(await recoverElsewhere(['pg', 'mysql'])).to.deep.include({
      failures: [],
      heuristic: [],
    });
    expect(await prepared()).to.eql([]);
  });

  it('names the remedy if its account may not finish a PostgreSQL branch', async () => {
    const layout = ['mysql', 'pg'] as const;
    const { at } = await setUp(layout);
    await strand(layout, 1, 'commit');
    const { failures, pruned } = await recoverElsewhere(layout, { urls: [undefined, await account(at[1])] });
    expect(failures[0].error.cause)
      .to.be.instanceOf(XaConfigurationError)
      .with.property('message')
      .that.includes('the account that prepared');
    expect(pruned).to.equal(0);
    await recoverElsewhere(layout);
  });

  it('does not take a MariaDB branch that a live connection holds for finished', async () => {
    const layout = ['pg', 'mysql'] as const;
    const { at, proxies, transfer, committed } = await setUp(layout, { proxied: true });
    const holding = proxies[1].hold('XA COMMIT');
    const transferring = values(transfer(1).pipe(catchError(() => EMPTY)));
    const commit = await holding;
    const report = await recoverElsewhere(layout, { urls: [undefined, await account(at[1])] });
    commit();
    expect(report).to.deep.include({ committed: [], pruned: 0 });
    expect(report.failures[0].error.message)
      .to.include('another connection holds it')
      .and.include('CONNECTION ADMIN');
    expect([await transferring, await committed()]).to.eql([
      [1, 1],
      [[1], [1]],
    ]);
  });

  it('does not take an undecided row for a commit in a MariaDB session that reads uncommitted rows', async () => {
    const layout = ['mysql', 'pg'] as const;
    const { proxies, transfer, committed, reported } = await setUp(layout, { proxied: true });
    const { xa, dbs } = await instance(layout);
    dbs[0].capacity.pool.on('connection', (connection) =>
      connection.query('set session transaction isolation level read uncommitted'),
    );
    const holding = proxies[0].hold('COMMIT');
    const failing = failure(transfer(1));
    await holding;
    expect((await value(xa.recover())).committed).to.eql([]);
    await failing;
    expect(await committed()).to.eql([[], []]);
    reported.splice(0);
  });

  it('commits a write of its own to a MariaDB log, which puts the decision on disk, before it acts on it', async () => {
    const layout = ['mysql', 'pg'] as const;
    const { xa, at, proxies } = await setUp(layout, { proxied: true });
    await strand(layout, 1, 'commit');
    const before = await at[0].look('select writer from rxtx_decision');
    const holding = proxies[1].hold('COMMIT PREPARED');
    const recovering = value(xa.recover());
    const commit = await holding;
    const after = await at[0].look('select writer from rxtx_decision');
    commit();
    await recovering;
    expect(after).to.have.length(1).and.not.eql(before);
  });

  it('keeps the row of a MariaDB branch that it took over until that server has restarted', async () => {
    const { xa, at } = await setUp(['pg', 'mysql']);
    await strand(['pg', 'mysql'], 1, 'commit');
    expect(await value(xa.recover())).to.include({ pruned: 0 });
    expect(await value(xa.recover())).to.eql(NOTHING);
    // This is how the row looks once the server has been up for less time than it has been kept.
    const [[, uptime]] = await at[1].look("show global status like 'Uptime'");
    await at[0].look(`update rxtx_decision set kept_at = kept_at - ${uptime} - 60`);
    expect(await value(xa.recover())).to.eql({ ...NOTHING, pruned: 1 });
  });

  it('frees a decision that waits for a lock of its own prepared branch', async () => {
    const { xa, tm, at, dbs, prepared, reported } = await setUp(['pg', 'pg']);
    const failing = failure(
      concat(...dbs.toReversed().map((db) => db.query('insert into deferred values (1)'))).pipe(
        transactional(tm),
      ),
    );
    await until('the branch is prepared', async () => (await prepared()).length > 0);
    await value(xa.recover());
    await failing;
    expect([await prepared(), await at[0].look('select * from deferred')]).to.eql([[], []]);
    reported.splice(0);
  });

  it('fails if the log table is missing, and rolls nothing back', async () => {
    const layout = ['pg', 'mysql'] as const;
    const { xa, at, committed } = await setUp(layout);
    await strand(layout, 1, 'commit');
    await at[0].look('alter table rxtx_decision rename to hidden');
    expect((await failure(xa.recover())).message).to.include('xa.setup()');
    await at[0].look('alter table hidden rename to rxtx_decision');
    await value(xa.recover());
    expect(await committed()).to.eql([[1], [1]]);
  });
});
