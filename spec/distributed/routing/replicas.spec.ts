import { expect } from 'chai';
import { Client } from 'pg';
import { concat, map } from 'rxjs';
import { replicaIsMissing, startReplicatedPostgres } from '../../../throwaway-servers/postgres-replica';
import { RoutingAdapter, transactional } from '../../../lib';
import { afterSpec, manage } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { failure, ids, value, values } from '../../support/observe';
import { until } from '../../support/server';
import { describeIfPresent } from '../../support/skips';

describeIfPresent('a PostgreSQL replica', replicaIsMissing, 'RoutingAdapter on a streaming replica', () => {
  let servers: Awaited<ReturnType<typeof startReplicatedPostgres>>;

  async function lookAt(server: keyof typeof servers, sql: string) {
    const client = new Client({ connectionString: servers[server].url });
    await client.connect();
    return (await client.query(sql).finally(() => client.end())).rows;
  }
  const idsOn = async (server) =>
    (await lookAt(server, 'select id from item order by id')).map(({ id }) => id);

  async function caughtUp() {
    const [{ lsn }] = await lookAt('primary', 'select pg_current_wal_lsn() as lsn');
    const sql = `select pg_last_wal_replay_lsn() >= '${lsn}' as done`;
    await until('the replica has caught up', async () => (await lookAt('replica', sql))[0].done);
  }

  before(async function () {
    this.timeout(120_000);
    servers = await startReplicatedPostgres();
    await lookAt('primary', 'create table item (id int primary key)');
    await caughtUp();
  });
  beforeEach(() =>
    afterSpec('data', async () => {
      await lookAt('replica', 'select pg_wal_replay_resume()');
      await lookAt('primary', 'delete from item');
      await caughtUp();
    }),
  );
  after(() => servers && Promise.all([servers.replica.stop(), servers.primary.stop()]));

  const on = (server: keyof typeof servers) => setUp({ pool: { connectionString: servers[server].url } });

  function setUpRouter(options?: object) {
    const [primary, replica] = [on('primary'), on('replica')];
    const db = new RoutingAdapter(options ?? { primary: primary.db, replicas: [replica.db] });
    const { tm } = manage(db);
    return {
      primary,
      replica,
      db,
      tm,
      readOnly: (more = {}) => transactional(tm, { readOnly: true, ...more }),
      insert: (id) => db.query('insert into item values ($1)', [id]),
      ids$: db.query('select id from item order by id').pipe(map(({ rows }) => rows.map(({ id }) => id))),
      where$: db
        .query('select pg_is_in_recovery() as is')
        .pipe(map(({ rows }) => (rows[0].is ? 'replica' : 'primary'))),
    };
  }

  it('writes to the primary, and reads a readOnly transaction from the replica, lag and all', async () => {
    const { tm, readOnly, insert, ids$ } = setUpRouter();
    await lookAt('replica', 'select pg_wal_replay_pause()');
    const state = 'select pg_get_wal_replay_pause_state() as state';
    await until('replay has paused', async () => (await lookAt('replica', state))[0].state === 'paused');
    await values(concat(insert(1), insert(2).pipe(transactional(tm))));
    expect(await idsOn('primary')).to.eql([1, 2]);
    expect(await values(concat(ids$, ids$.pipe(readOnly())))).to.eql([[1, 2], []]);

    await lookAt('replica', 'select pg_wal_replay_resume()');
    await caughtUp();
    expect(await value(ids$.pipe(readOnly()))).to.eql([1, 2]);
  });

  it('lets only the scope that begins a transaction choose the server', async () => {
    const { tm, readOnly, where$ } = setUpRouter();
    const inner = (propagation) => where$.pipe(transactional(tm, { propagation }), readOnly());
    const places = {
      replica: [
        where$.pipe(readOnly({ begin: 'eager' })),
        inner('REQUIRED'),
        inner('NESTED'),
        where$.pipe(readOnly({ propagation: 'REQUIRES_NEW' }), transactional(tm)),
      ],
      primary: [
        where$,
        where$.pipe(readOnly(), transactional(tm)),
        where$.pipe(readOnly({ propagation: 'SUPPORTS' })),
        inner('REQUIRES_NEW'),
        inner('NOT_SUPPORTED'),
      ],
    };
    for (const [server, cases] of Object.entries(places)) {
      expect(await values(concat(...cases))).to.eql(cases.map(() => server));
    }
  });

  it('refuses a write in a readOnly transaction, also one that goes straight to the primary', async () => {
    const { primary, readOnly, insert } = setUpRouter();
    expect((await failure(insert(1).pipe(readOnly()))).code).to.equal('25006');
    expect((await failure(primary.insert(1).pipe(readOnly()))).code).to.equal('ILLEGAL_TRANSACTION_STATE');
    expect(await idsOn('primary')).to.eql([]);
  });

  it('sends the write of an afterCommit hook to the primary', async () => {
    const { tm, insert, where$ } = setUpRouter();
    const work = (tx) => (tx.afterCommit(() => insert(1)), where$);
    expect(await value(tm.execute(work, { readOnly: true }))).to.equal('replica');
    expect(await idsOn('primary')).to.eql([1]);
  });

  it("spreads each tenant's transactions over its replicas, and keeps each on one", async () => {
    const replicas = ids(4).map(() => on('replica'));
    const target = (...own) => ({ primary: on('primary').db, replicas: own.map(({ db }) => db) });
    const targets = { a: target(...replicas.slice(0, 2)), b: target(...replicas.slice(2)) };
    const { db, readOnly, where$ } = setUpRouter({ lookup: (key) => ({ ...targets[key] }) });
    const read = (id) => concat(where$, where$, where$).pipe(readOnly(), db.withKey(id % 2 ? 'a' : 'b'));
    await values(concat(...ids(8).map(read)));
    for (const { counts, sent } of replicas) {
      expect(counts.acquired).to.equal(2);
      expect(sent.filter((text) => text.includes('pg_is_in_recovery'))).to.have.length(6);
    }
  });

  it('reads from the primary of a target that has no replica', async () => {
    const { readOnly, where$ } = setUpRouter({ primary: on('primary').db });
    expect(await value(where$.pipe(readOnly()))).to.equal('primary');
  });

  it('refuses any key where it has one primary and no keys', async () => {
    const { db, insert } = setUpRouter();
    expect((await failure(insert(1).pipe(db.withKey('a')))).code).to.equal('UNKNOWN_ROUTING_KEY');
  });

  it("gives a lost replica's error, and takes the next replica for a retry", async () => {
    const [first, second] = [on('replica'), on('replica')];
    const { db, tm, where$ } = setUpRouter({ primary: on('primary').db, replicas: [first.db, second.db] });
    const die$ = db.query('select pg_terminate_backend(pg_backend_pid())');
    const retry = { count: 1, when: ({ code }) => code === '57P01' };
    const work = ({ attempt }) => (attempt === 1 ? die$ : where$);
    expect(await value(tm.execute(work, { readOnly: true, retry }))).to.equal('replica');
    expect([first.counts.destroyed, second.counts.acquired]).to.eql([1, 1]);
  });

  it("passes on a replica's refusal of SERIALIZABLE", async () => {
    const { readOnly, where$ } = setUpRouter();
    expect((await failure(where$.pipe(readOnly({ isolation: 'SERIALIZABLE' })))).code).to.equal('0A000');
  });
});
