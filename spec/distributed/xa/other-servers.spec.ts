/**
 * PostgreSQL's standbys here are real. A lagging MySQL replica is played by a second server that has the same
 * database and tables, and gets nothing from the first.
 */
import { expect } from 'chai';
import { concat } from 'rxjs';
import { startReplicatedPostgres } from '../../../throwaway-servers/postgres-replica';
import { CommitOutcomeUnknownError, transactional, UnexpectedRollbackError } from '../../../lib';
import { BranchInDoubtError, XaConfigurationError } from '../../../lib/distributed/xa';
import { afterSpec } from '../../support/clean-up';
import { failure, value, values } from '../../support/observe';
import { dial, listen } from '../../support/relay';
import { until } from '../../support/server';
import {
  instance,
  keysIn,
  type Layout,
  MIXED,
  recoverElsewhere,
  setUp,
  sitesOf,
  strand,
  tapMysql,
  TEXTS,
} from './fixture';
import { committedOn, describeXa, mysqlSite, postgresSite, type Site, sites } from './sites';

const NOTHING_DONE = { committed: [], rolledBack: [], heuristic: [], pruned: 0 };

const messagesIn = ({ failures }) =>
  failures.map(({ error }) => `${error.message} ${error.cause?.message}`).join();

const siteAt = (like: Site, url: URL) =>
  (like.kind === 'pg' ? postgresSite : mysqlSite)({ ...like.database, url: url.href });

/** Another server with the schema and the empty tables of `site`, and an account that may do anything on both. */
async function twinOf(site: Site) {
  const isPostgres = site.kind === 'pg';
  const host = isPostgres ? sites.pg2 : sites.mysql2;
  const { schema } = site.database;
  const ddl = (await instance([site], { options: { table: `${schema}.rxtx_decision` } })).xa.ddl;
  for (const sql of [`create schema ${schema}`, `create table ${schema}.item (id int primary key)`, ddl])
    await host.look(sql);
  for (const { look } of [site, host]) {
    await look(`create user twin ${isPostgres ? 'superuser password' : 'identified by'} 'secret'`);
    if (!isPostgres) await look('grant all on *.* to twin');
  }
  const url = Object.assign(new URL(site.database.url), {
    host: new URL(host.database.url).host,
    username: 'twin',
    password: 'secret',
  });
  const twin = siteAt(site, url);
  afterSpec('data', async () => {
    await twin.close();
    if (!isPostgres) await host.look('set global read_only = 0');
    await host.look(`drop schema ${schema}${isPostgres ? ' cascade' : ''}`);
    for (const { look } of [site, host])
      await look(`${isPostgres ? 'drop owned by twin; ' : ''}drop user twin`);
  });
  return twin;
}

/** An address that leads to `site`, until `move()` sends new connections to its twin and `cut()` ends the old. */
async function movable(site: Site) {
  const twin = await twinOf(site);
  const clients = [];
  let target = site;
  const url = new URL(twin.database.url);
  url.host = await listen((client, track) => {
    clients.push(client);
    client.pipe(dial(new URL(target.database.url).host, client, track)).pipe(client);
  });
  return {
    twin,
    site: { ...site, database: { ...site.database, url: url.href } },
    move: () => (target = twin),
    cut: () => clients.forEach((client) => client.destroy()),
  };
}

/** As after a coordinator that lost the branch's server for good, and so never came to hold its row back. */
async function strandDecided(at: Site[]) {
  await strand(at, 1, 'commit');
  await at[0].look('update rxtx_decision set kept_at = null');
}

describeXa('Two-phase commit, where a pool leads to', function () {
  this.timeout(60_000);
  before(function () {
    if (!Object.values(sites).every(({ database }) => database.restart)) this.skip();
  });

  describe('a read-only MySQL server,', () => {
    const replicaOf = async (site: Site) => {
      const replica = await twinOf(site);
      await replica.look('set global read_only = 1');
      return replica;
    };

    for (const [release, isEarlier] of [
      ['this release', false],
      ['an earlier release', true],
    ] as const) {
      it(`keeps the decision that ${release} wrote for a branch which that server lacks`, async () => {
        const { xa, at, committed } = await setUp(['pg', 'mysql']);
        await strandDecided(at);
        if (isEarlier)
          await at[0].look("update rxtx_decision set branches = substring(branches from '^b:\\w+')");
        const report = await recoverElsewhere([at[0], await replicaOf(at[1])]);
        await value(xa.recover());
        expect(await committed()).to.eql([[1], [1]]);
        expect(report).to.deep.include(NOTHING_DONE);
        expect(messagesIn(report)).to.match(/"b" \(MySQL\) is a replica.*Point its pool at the primary/);
      });
    }

    it('takes no missing row for a rollback, although its account may write there and a failover is claimed', async () => {
      const { xa, at, committed } = await setUp(['mysql', 'pg']);
      await strand(at, 1, 'commit');
      const astray = await instance([await replicaOf(at[0]), at[1]]);
      const reports = [
        await value(astray.xa.recover()),
        await value(astray.xa.recover({ failedOver: ['a'] })),
      ];
      await value(xa.recover());
      expect(await committed()).to.eql([[1], [1]]);
      for (const report of reports) expect(messagesIn(report)).to.include('is a replica');
    });

    it('refuses it in setup(), and creates no table there', async () => {
      const replica = await replicaOf(sites.mysql);
      await replica.look('drop table rxtx_decision');
      expect(await failure((await instance([replica])).xa.setup())).to.be.instanceOf(XaConfigurationError);
      expect(await replica.look('show tables')).to.eql([['item']]);
    });

    it('closes that connection, so that the next pass can reach the primary', async () => {
      const { site, move } = await movable(sites.mysql);
      const { xa } = await instance([site], { max: 1 });
      await value(xa.setup());
      afterSpec('data', () =>
        site.look('set global read_only = 0').then(() => site.look('drop table rxtx_decision')),
      );
      await site.look('set global read_only = 1');
      move();
      expect(messagesIn(await value(xa.recover()))).to.include('is a replica');
      expect((await value(xa.recover())).failures).to.eql([]);
    });
  });

  for (const [title, layout] of MIXED) {
    describe(`another writable server, with ${title},`, () => {
      it('keeps the decision for a branch which that server lacks', async () => {
        const { xa, at, committed } = await setUp(layout);
        await strandDecided(at);
        const report = await recoverElsewhere([at[0], await twinOf(at[1])]);
        await value(xa.recover());
        expect(await committed()).to.eql([[1], [1]]);
        expect(report).to.deep.include(NOTHING_DONE);
        expect(messagesIn(report)).to.include("xa.recover({ failedOver: ['b'] })");
      });

      it('takes no missing row for a rollback', async () => {
        const { xa, at, committed } = await setUp(layout);
        await strand(layout, 1, 'commit');
        const report = await recoverElsewhere([await twinOf(at[0]), at[1]]);
        await value(xa.recover());
        expect(await committed()).to.eql([[1], [1]]);
        expect(report).to.deep.include(NOTHING_DONE);
        expect(messagesIn(report)).to.include("xa.recover({ failedOver: ['a'] })");
      });

      it('does not ask that server what became of a decision that got no answer', async () => {
        const { site, move } = await movable(sitesOf(layout)[0]);
        const { proxies, transfer, committed, reported } = await setUp([site, layout[1]], {
          proxied: true,
          max: 1,
        });
        const holding = proxies[1].hold(TEXTS[sitesOf(layout)[1].kind].prepare);
        const failing = failure(transfer(1));
        const prepare = await holding;
        move();
        void proxies[0].on('COMMIT', 'drop-reply');
        prepare();
        const error = await failing;
        await recoverElsewhere(layout);
        expect(await committed()).to.eql([[1], [1]]);
        expect(error).to.be.instanceOf(CommitOutcomeUnknownError);
        expect(reported.splice(0)[0].error.message).to.include('another server');
      });

      it('does not take a branch for finished because that server lacks it', async () => {
        const { site, move } = await movable(sitesOf(layout)[1]);
        const { proxies, transfer, committed, reported } = await setUp([layout[0], site], {
          proxied: true,
          max: 1,
        });
        const holding = proxies[0].hold('COMMIT');
        const transferring = values(transfer(1));
        const decide = await holding;
        move();
        void proxies[1].on(TEXTS[site.kind].commit, 'cut');
        decide();
        await transferring;
        await recoverElsewhere(layout);
        expect(await committed()).to.eql([[1], [1]]);
        const { error } = reported.splice(0).at(-1);
        expect(error).to.be.instanceOf(BranchInDoubtError);
        expect(error.cause.message).to.include('another server');
      });
    });
  }

  describe("the log's new server,", () => {
    const failOver = async () => {
      const { twin, site, move, cut } = await movable(sites.pg);
      const world = await setUp([site, 'mysql']);
      await value(world.xa.setup());
      move();
      cut();
      await until('the pool has noticed', () => world.dbs[0].capacity.pool.totalCount === 0);
      const mysqlFirst = (options?) =>
        concat(...world.dbs.toReversed().map((db) => world.insert(db, 1))).pipe(
          transactional(world.tm, options),
        );
      return { ...world, mysqlFirst, committed: () => Promise.all([twin, sites.mysql].map(committedOn)) };
    };

    it('commits a transaction that uses the log first', async () => {
      const { transfer, committed } = await failOver();
      await values(transfer(1));
      expect(await committed()).to.eql([[1], [1]]);
    });

    it('rolls back a transaction whose MySQL branch names the old one', async () => {
      const { mysqlFirst, committed } = await failOver();
      expect(await failure(mysqlFirst())).to.be.instanceOf(UnexpectedRollbackError);
      expect(await committed()).to.eql([[], []]);
    });

    it('commits that transaction when it is retried', async () => {
      const { mysqlFirst, committed } = await failOver();
      await values(mysqlFirst({ retry: 1 }));
      expect(await committed()).to.eql([[1], [1]]);
    });
  });

  describe('the same MySQL server under another host name and port, as in a new container,', () => {
    async function recoverAfterMove(layout: Layout) {
      const { xa, dbs } = await instance(layout);
      tapMysql(dbs[layout.indexOf('mysql')], (command) => {
        command.sql = command.sql.replace('@@hostname', "'new-container'").replace('@@port', '1');
      });
      return value(xa.recover());
    }

    it('rolls back what it never decided', async () => {
      const { committed } = await setUp(['mysql', 'pg']);
      await strand(['mysql', 'pg'], 1, 'rollback');
      const { rolledBack, failures } = await recoverAfterMove(['mysql', 'pg']);
      expect([keysIn(rolledBack), failures, await committed()]).to.eql([['b'], [], [[], []]]);
    });

    it('prunes the rows of the branches that it committed', async () => {
      const { transfer } = await setUp(['pg', 'mysql']);
      await values(transfer(1));
      expect(await recoverAfterMove(['pg', 'mysql'])).to.deep.include({ pruned: 1, failures: [] });
    });
  });

  it('takes a MySQL server with the same data directory and another server_id for another server', async () => {
    const { xa, at } = await setUp(['mysql', 'pg']);
    await strand(at, 1, 'rollback');
    const replica = await instance(at);
    tapMysql(replica.dbs[0], (command) => {
      command.sql = command.sql.replace('@@server_id', '2').replace('@@server_uuid', "'other'");
    });
    expect(await value(replica.xa.recover())).to.deep.include(NOTHING_DONE);
    expect(keysIn((await value(xa.recover())).rolledBack)).to.eql(['b']);
  });

  it('the successor of a MySQL server, needs one word of the failover, also for a row that has to stay', async () => {
    const { xa, at, transfer } = await setUp(['pg', 'mysql']);
    await strand(at, 1, 'commit');
    await value(xa.recover());
    await values(transfer(2));
    const successor = [at[0], await twinOf(at[1])];
    const patient = await instance(successor, { options: { recoverAfter: 60_000 } });
    expect(await value(patient.xa.recover({ failedOver: ['b'] }))).to.deep.include({
      pruned: 1,
      failures: [],
    });
    expect(await recoverElsewhere(successor)).to.deep.include({ pruned: 0, failures: [] });
    expect(await at[0].look('select id from rxtx_decision')).to.have.length(1);
  });

  describe('a PostgreSQL standby,', () => {
    const toStop = [];
    after(() => Promise.all(toStop.map((stop) => stop())));

    async function replicated() {
      const servers = await startReplicatedPostgres();
      const [primary, standby] = [servers.primary, servers.replica].map((server) => {
        const site = postgresSite({ ...server, schema: 'public' });
        toStop.push(() => site.close().then(server.stop));
        return site;
      });
      await primary.look('create table item (id int primary key)');
      const catchUp = async () => {
        const [[position]] = await primary.look('select pg_current_wal_flush_lsn()');
        const sql = `select pg_last_wal_replay_lsn() >= '${position}'`;
        await until('the standby has caught up', async () => (await standby.look(sql))[0][0]);
      };
      const promote = () => catchUp().then(() => standby.look('select pg_promote()'));
      return { primary, standby, catchUp, promote };
    }

    it('reports it, and takes it for another server once it is promoted without the transaction', async () => {
      const { primary, standby, catchUp, promote } = await replicated();
      const { xa, committed } = await setUp([primary, 'mysql']);
      await catchUp();
      expect(messagesIn(await recoverElsewhere([standby, 'mysql']))).to.include('is a replica');
      await promote();
      await strand([primary, 'mysql'], 1, 'commit');
      const report = await recoverElsewhere([standby, 'mysql']);
      await value(xa.recover());
      expect(await committed()).to.eql([[1], [1]]);
      expect(report).to.deep.include(NOTHING_DONE);
    });

    it('concludes nothing from the old primary after a failover, before or after the first checkpoint', async () => {
      const { primary, standby, promote } = await replicated();
      await value((await instance([primary])).xa.setup());
      await promote();
      const { xa, committed } = await setUp([standby, 'mysql']);
      await strand([standby, 'mysql'], 1, 'commit');
      await strand([standby, 'mysql'], 2, 'rollback');
      expect(await recoverElsewhere([primary, 'mysql'])).to.deep.include(NOTHING_DONE);
      await standby.look('checkpoint');
      expect((await value(xa.recover())).failures).to.eql([]);
      expect(await committed()).to.eql([[1], [1]]);
    });

    it('commits what was decided once it has taken over the log, and rolls back the rest when it is told so', async () => {
      const { primary, standby, promote } = await replicated();
      const { prepared } = await setUp([primary, 'mysql']);
      await strand([primary, 'mysql'], 1, 'commit');
      await strand([primary, 'mysql'], 2, 'rollback');
      await promote();
      const { xa } = await instance([standby, 'mysql']);
      const { committed, rolledBack, failures } = await value(xa.recover());
      expect([committed, rolledBack, failures].map(keysIn)).to.eql([['b'], [], ['b']]);
      expect(keysIn((await value(xa.recover({ failedOver: ['a'] }))).rolledBack)).to.eql(['b']);
      expect([await committedOn(standby), await committedOn(sites.mysql), await prepared()]).to.eql([
        [1],
        [1],
        [],
      ]);
    });

    it('finishes the branches that it has taken over, and prunes their rows when it is told so', async () => {
      const { primary, standby, promote } = await replicated();
      const { logged } = await setUp(['mysql']);
      await strand(['mysql', primary], 1, 'commit');
      await strand(['mysql', primary], 2, 'rollback');
      await promote();
      const { xa } = await instance(['mysql', standby]);
      expect(await value(xa.recover())).to.include({ pruned: 0 });
      expect([await committedOn(standby), await standby.prepared()]).to.eql([[1], []]);
      expect(await value(xa.recover({ failedOver: ['b'] }))).to.deep.include({ pruned: 1, failures: [] });
      expect(await logged()).to.eql([]);
    });
  });
});
