import { expect } from 'chai';
import { failure, value, watch } from '../../support/observe';
import { account, instance, MIXED, setUp, strand, tapMysql } from './fixture';
import { describeXa } from './sites';

const OWN_COMMANDS = {
  pg: { log: ['pg_is_in_recovery', 'INSERT INTO'], branch: ['txid_current'] },
  mysql: {
    log: ['@@read_only', 'START TRANSACTION', 'GET_LOCK', 'INSERT INTO'],
    branch: ['GET_LOCK', 'XA START', 'XA END'],
  },
};

describeXa('The connections of two-phase commit', () => {
  for (const [title, layout] of MIXED) {
    it(`are given up if a command of the protocol gets no answer and there is no timeout, with ${title}`, async () => {
      const { at, committed } = await setUp(layout);
      const stalls = [OWN_COMMANDS[at[0].kind].log, OWN_COMMANDS[at[1].kind].branch].flatMap((texts, on) =>
        texts.map((text) => ({ on, text })),
      );
      await Promise.all(
        stalls.map(async ({ on, text }, id) => {
          const { proxies, transfer, reported } = await instance(layout, {
            proxied: true,
            adapter: { acquireTimeout: 2_000 },
          });
          void proxies[on].on(text, 'stall');
          const error = await failure(transfer(id, { timeout: Infinity }));
          expect(error.message, text).to.include('did not answer within 3000 ms');
          reported.splice(0);
        }),
      );
      expect(await committed()).to.eql([[], []]);
    });
  }

  it('do not pass on the isolation level at which recovery looks for a stuck coordinator', async () => {
    const layout = ['mysql', 'pg'] as const;
    const { proxies, transfer } = await setUp(layout, { proxied: true });
    const { xa, dbs } = await instance(layout, { max: 1 });
    dbs[0].capacity.pool.on('connection', (connection) =>
      connection.query('set innodb_lock_wait_timeout = 0'),
    );
    let nextBorrower;
    tapMysql(dbs[0], (command) => {
      if (!command.sql.includes('IS_USED_LOCK')) return;
      command.sql = 'not a statement';
      nextBorrower = dbs[0].capacity.pool.promise().query('select id from rxtx_decision');
    });
    const holding = proxies[0].hold('COMMIT');
    const { ended } = watch(transfer(1));
    const decide = await holding;
    await value(xa.recover());
    const [undecidedRows] = await nextBorrower;
    decide();
    await ended;
    expect(undecidedRows).to.eql([]);
  });

  it('do not pass on autocommit, if it was turned on for a pass that then failed', async () => {
    const { xa, dbs } = await setUp(['mysql'], { max: 1 });
    const { pool } = dbs[0].capacity;
    pool.on('connection', (connection) => connection.query('set autocommit = 0'));
    tapMysql(dbs[0], (command) => (command.sql = command.sql.replace('SET SESSION', 'not a statement')));
    expect(await failure(xa.setup())).to.include({ errno: 1064 });
    expect((await pool.promise().query('select @@autocommit as is_on'))[0]).to.eql([{ is_on: 0 }]);
  });

  it('do not pass on the default role, if the one that the session had could not be set again', async () => {
    const layout = ['mysql', 'pg'] as const;
    const { at } = await setUp(layout);
    const url = await account(at[1]);
    const [app, tenant] = [url, await account(at[1])].map((each) => new URL(each).username);
    const asApp = [at[0], { ...at[1], database: { ...at[1].database, url } }];
    await at[1].look(`grant ${tenant} to ${app}`);
    await strand(asApp, 1, 'commit');
    const { xa, dbs, proxies } = await instance(asApp, { proxied: true, max: 1 });
    const { pool } = dbs[1].capacity;
    const {
      rows: [before],
    } = await pool.query(`select pg_backend_pid(), set_config('role', '${tenant}', false)`);
    const holding = proxies[1].hold('RESET ROLE');
    const recovering = value(xa.recover());
    const resetRole = await holding;
    await at[1].look(`revoke ${tenant} from ${app}`);
    resetRole();
    await recovering;
    const {
      rows: [after],
    } = await pool.query('select pg_backend_pid()');
    expect(after.pg_backend_pid).not.to.equal(before.pg_backend_pid);
  });
});
