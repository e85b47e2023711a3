import { expect } from 'chai';
import { Client } from 'pg';
import { replicaIsMissing, startReplicatedPostgres } from '../../../throwaway-servers/postgres-replica';
import { SERVERS } from '../../adapters/stand-in/servers';
import { afterSpec } from '../../support/clean-up';
import * as mysql from '../../support/mysql';
import { failure, value } from '../../support/observe';
import { dial, listen } from '../../support/relay';
import { until } from '../../support/server';
import { describeIfPresent } from '../../support/skips';
import { open, rowsIn, setUp } from './fixture';

const [postgres, mariadb] = SERVERS;
const DROP = 'drop table if exists rxtx_outbox, rxtx_outbox_lease, rxtx_inbox';

describeIfPresent(
  'a PostgreSQL replica',
  replicaIsMissing,
  'An outbox whose pool reaches a replica that lags',
  () => {
    let servers: Awaited<ReturnType<typeof startReplicatedPostgres>>;

    async function lookAt(server: keyof typeof servers, sql: string) {
      const client = new Client({ connectionString: servers[server].url });
      await client.connect();
      return (await client.query(sql).finally(() => client.end())).rows;
    }

    /** Lets the replica catch up, and then holds it there. */
    async function freezeReplica() {
      await lookAt('replica', 'select pg_wal_replay_resume()');
      const [{ lsn }] = await lookAt('primary', 'select pg_current_wal_lsn() as lsn');
      const holds = async (sql: string) => (await lookAt('replica', `select ${sql} as holds`))[0].holds;
      await until('the replica has caught up', () => holds(`pg_last_wal_replay_lsn() >= '${lsn}'`));
      await lookAt('replica', 'select pg_wal_replay_pause()');
      await until('the replica has paused', () => holds("pg_get_wal_replay_pause_state() = 'paused'"));
    }

    const onPrimary = () => setUp(postgres, { pool: { connectionString: servers.primary.url } });

    /** As after a failover: its pool has a connection to the replica, and its address now leads to the primary. */
    async function openStale() {
      const url = new URL(servers.primary.url);
      let target = servers.replica;
      url.host = await listen((client, track) =>
        client.pipe(dial(new URL(target.url).host, client, track)).pipe(client),
      );
      const parts = open(postgres, { pool: { connectionString: url.href } }, { notify: false });
      await value(parts.scalar('select 1'));
      target = servers.primary;
      return parts;
    }

    before(async function () {
      this.timeout(120_000);
      servers = await startReplicatedPostgres();
    });
    beforeEach(() => afterSpec('data', () => lookAt('primary', DROP)));
    after(() => servers && Promise.all([servers.replica.stop(), servers.primary.stop()]));

    for (const view of ['no table', 'no message', 'a message that is handled already']) {
      it(`relays what the primary has, when the replica shows ${view}`, async () => {
        await freezeReplica();
        const { send } = await onPrimary();
        if (view.startsWith('a message')) await send(['handled']);
        if (view !== 'no table') await freezeReplica();
        await lookAt('primary', 'delete from rxtx_outbox');
        await send(['new']);
        const { emitted, handled, errors } = (await openStale()).relay();
        await emitted(1);
        expect(handled).to.eql(['new']);
        expect(errors).to.have.length(1);
        expect(errors.pop().message).to.include('read-only server');
      });
    }

    it('leaves a connection to a former primary that was fenced with default_transaction_read_only', async () => {
      const { pool, relay, scalar } = await onPrimary();
      await pool.query('set default_transaction_read_only = on');
      const { errors, stop } = relay();
      await until('it has reported', () => errors.length > 0);
      await stop();
      expect(errors.pop().message).to.include('read-only server');
      expect(await value(scalar('show default_transaction_read_only'))).to.equal('off');
    });

    for (const method of ['replay', 'discard']) {
      it(`fails once in ${method}(), and does not say that a parked message is not there`, async () => {
        const { send } = await onPrimary();
        await freezeReplica();
        const [id] = await send([1]);
        await lookAt('primary', 'update rxtx_outbox set parked = true');
        const { outbox } = await openStale();
        expect((await failure(outbox[method](id))).message).to.include('read-only server');
        expect(await value(outbox[method](id))).to.equal(true);
        expect(await lookAt('primary', 'select id from rxtx_outbox where parked')).to.eql([]);
      });
    }
  },
);

mysql.describeMysql('An outbox and an inbox on a read-only MariaDB that lets their account write', () => {
  // It would stop other users of the server.
  if (!mysql.isThrowaway) return;
  const setReadOnly = (isOn: boolean) => mysql.look(`set global read_only = ${Number(isOn)}`);
  beforeEach(() => afterSpec('data', () => setReadOnly(false).then(() => mysql.look(DROP))));

  it('relay nothing until it is a primary again', async () => {
    const { send, relay } = await setUp(mariadb);
    await send([1]);
    await setReadOnly(true);
    const { emitted, handled, errors } = relay();
    await until('it has tried twice', () => errors.length + handled.length * 2 > 1);
    expect([handled, await rowsIn(mariadb), await rowsIn(mariadb, 'rxtx_outbox_lease')]).to.eql([[], 1, 0]);
    await setReadOnly(false);
    expect(await emitted(1)).to.eql([1]);
    for (const { message } of errors.splice(0)) expect(message).to.include('read-only server');
  });

  it('prune nothing, and close that connection', async () => {
    const { inbox, id$ } = await setUp(mariadb, { max: 1 });
    await mysql.look("insert into rxtx_inbox values ('default', 'old', 1, 0)");
    const before = await value(id$);
    await setReadOnly(true);
    expect((await failure(inbox.prune({ olderThan: 0 }))).message).to.include('read-only server');
    expect(await rowsIn(mariadb, 'rxtx_inbox')).to.equal(1);
    expect(await value(id$)).not.to.equal(before);
  });
});
