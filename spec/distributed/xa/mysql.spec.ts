import { expect } from 'chai';
import { startMysql } from '../../../throwaway-servers/mysql';
import { HeuristicOutcomeError, XaConfigurationError } from '../../../lib/distributed/xa';
import { isMysql57 } from '../../support/mysql';
import { failure, ids, value, values } from '../../support/observe';
import { instance, keysIn, recoverElsewhere, setUp, strand, tapMysql } from './fixture';
import { describeXa, mysqlSite, type Site, sites } from './sites';

/** Simulated, since MySQL 8 is not at hand: the server gives `version` as its own. */
const poseAs = (db, version: string) =>
  tapMysql(db, (command) => (command.sql = command.sql.replace('version()', `'${version}'`)));

/** Simulated: the first XA COMMIT is answered with `errno`, and the server really runs `instead` in its place. */
function refuseCommit(db, errno: number, instead = (sql: string) => sql.replace('COMMIT', 'ROLLBACK')) {
  let isDone = false;
  tapMysql(db, (command) => {
    if (isDone || !command.sql.startsWith('XA COMMIT')) return;
    isDone = true;
    const { onResult } = command;
    command.sql = instead(command.sql);
    command.onResult = () => onResult(Object.assign(new Error('Refused.'), { errno, sqlState: 'XA100' }));
  });
}

describeXa('Two-phase commit on MySQL', () => {
  const layout = ['pg', 'mysql'] as const;

  for (const errno of [1401, 1402, 1613, 1614]) {
    it(`reports a branch that its server rolled back with ${errno} as heuristic, until its row is deleted`, async () => {
      const { xa, at, dbs, transfer, committed } = await setUp(layout, { max: 1 });
      refuseCommit(dbs[1], errno);
      expect(await failure(transfer(1)))
        .to.be.instanceOf(HeuristicOutcomeError)
        .and.include({ resource: 'b' });
      expect(await committed()).to.eql([[1], []]);
      for (let pass = 0; pass < 2; pass++)
        expect(keysIn((await value(xa.recover())).heuristic)).to.eql(['b']);
      await at[0].look('delete from rxtx_decision');
      expect((await value(xa.recover())).heuristic).to.eql([]);
    });
  }

  it('reports a branch that MySQL 8 rolled back as recovery committed it, once in each pass', async () => {
    const { xa, dbs, committed } = await setUp(layout);
    await strand(layout, 1, 'commit');
    poseAs(dbs[1], '8.0.36');
    refuseCommit(dbs[1], 1402);
    for (const report of [await value(xa.recover()), await recoverElsewhere(layout)])
      expect([report.committed, keysIn(report.heuristic), report.failures]).to.eql([[], ['b'], []]);
    expect(await committed()).to.eql([[1], []]);
  });

  it('commits a branch that is still prepared after a 1401', async () => {
    const { dbs, transfer, committed, reported } = await setUp(layout);
    refuseCommit(dbs[1], 1401, () => 'DO 0');
    await values(transfer(1));
    expect([await committed(), reported.splice(0).length]).to.eql([[[1], [1]], 1]);
  });

  it('keeps its log in a named database, on a pool that has no default one', async () => {
    const { schema, url } = sites.mysql.database;
    const options = { table: `${schema}.rxtx_decision` };
    const { xa, tm, at, dbs, insert, committed, logged } = await setUp(['mysql', 'pg'], {
      urls: [url.replace(/\w+$/, '')],
      options,
    });
    await at[0].look('drop table rxtx_decision');
    await value(xa.setup());
    await strand(at, 1, 'commit', { options });
    await strand(at, 2, 'rollback', { options });
    await tm.run(async () => {
      await value(dbs[0].query(`insert into ${schema}.item values (3)`));
      await value(insert(dbs[1], 3));
    });
    expect(await value(xa.recover())).to.deep.include({ failures: [], pruned: 2 });
    expect([await committed(), await logged()]).to.eql([
      [
        [1, 3],
        [1, 3],
      ],
      [],
    ]);
  });

  it('names the remedy if neither the pool nor the table option names a database', async () => {
    const { xa } = await instance(['mysql'], { urls: [sites.mysql.database.url.replace(/\w+$/, '')] });
    expect(await failure(xa.setup())).to.be.instanceOf(XaConfigurationError);
  });

  for (const setting of ['sql_safe_updates = 1', 'sql_select_limit = 0']) {
    for (const order of [
      ['mysql', 'pg'],
      ['pg', 'mysql'],
    ] as const) {
      it(`works under ${setting}, and leaves it set, with the log on ${order[0]}`, async () => {
        const { xa, dbs, transfer, committed, logged } = await setUp(order, { max: 1 });
        const db = dbs[order.indexOf('mysql')];
        db.capacity.pool.on('connection', (connection) => connection.query(`set ${setting}`));
        await value(xa.setup());
        await strand(order, 1, 'commit');
        await strand(order, 9, 'rollback');
        for (const id of [2, 3, 4]) await values(transfer(id));
        expect((await value(xa.recover())).failures).to.eql([]);
        expect([await committed(), await logged()]).to.eql([[ids(4), ids(4)], []]);
        expect((await value(db.query(`select @@${setting} as is_set limit 1`)))[0]).to.eql([{ is_set: 1 }]);
      });
    }
  }

  describe('with a binary log', () => {
    let site: Site;
    before(async function () {
      if (process.env.MYSQL_URL) this.skip();
      this.timeout(60_000);
      site = mysqlSite(await startMysql('log-bin=binlog', 'server-id=2', 'sync-binlog=1'));
      await site.look('create table item (id int primary key)');
    });
    after(() => site?.close().then(site.database.stop));

    async function warns(at, version?: string) {
      const { xa, dbs } = await setUp(at);
      if (version) poseAs(dbs[1], version);
      return (await value(xa.setup())).warnings.some((text) => /not crash-safe.*8\.0\.30/.test(text));
    }

    it('is warned of on MySQL 5.7, and not on MariaDB', async () => {
      expect(await warns(['pg', site])).to.equal(isMysql57);
    });

    for (const [version, isUnsafe] of Object.entries({
      '8.0.4-rc': true,
      '8.0.29-log': true,
      '8.0.30': false,
      '8.4.0': false,
    })) {
      it(`is ${isUnsafe ? '' : 'not '}warned of on a server that says it is ${version}`, async () => {
        expect(await warns(['pg', site], version)).to.equal(isUnsafe);
      });
    }

    it("is not warned of on the log's server, which prepares nothing, or when it is off", async () => {
      expect([await warns([site, 'pg']), await warns(['pg', 'mysql'], '5.7.29')]).to.eql([false, false]);
    });

    it('recovers after a restart of that server', async () => {
      const { xa, committed } = await setUp(['pg', site]);
      await strand(['pg', site], 1, 'commit');
      // MySQL 5.7 answers XA PREPARE before InnoDB's log has it, which is what setup() warns of.
      await site.look('flush engine logs');
      await site.database.restart();
      expect((await value(xa.recover())).failures).to.eql([]);
      expect(await committed()).to.eql([[1], [1]]);
    });
  });
});
