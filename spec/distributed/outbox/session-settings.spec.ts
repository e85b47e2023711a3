import { expect } from 'chai';
import { concat } from 'rxjs';
import { transactional } from '../../../lib';
import { Inbox } from '../../../lib/distributed/outbox';
import { SERVERS } from '../../adapters/stand-in/servers';
import { afterSpec } from '../../support/clean-up';
import { describeMysql, look, startProxy } from '../../support/mysql';
import { boom$, ids, value, values } from '../../support/observe';
import { until } from '../../support/server';
import { open, rowsIn } from './fixture';

const [, mariadb] = SERVERS;

describeMysql('An outbox and an inbox on MariaDB', () => {
  beforeEach(() => afterSpec('data', () => look('drop table rxtx_outbox, rxtx_outbox_lease, rxtx_inbox')));

  /** Goes through every statement that they have. */
  async function useInFull({ db, tm, outbox, send, relay }: ReturnType<typeof open>, table: string) {
    const inbox = new Inbox(db, { table });
    await values(concat(outbox.setup(), inbox.setup()));
    await look("insert into rxtx_outbox_lease values (1, 'dead', 0), (2, 'dead', 0)");
    const [replayed, discarded] = await send(['bad', 'a'], ['bad', 'b'], ...ids(4).map((id) => [id, 'c']));
    const { emitted, errors, stop } = relay(
      ({ payload }) => (payload === 'bad' && isBroken ? boom$ : undefined),
      {
        maxAttempts: 1,
      },
    );
    let isBroken = true;
    await emitted(4);
    await until(
      'the leases are gone',
      async () => errors.length > 4 || (await rowsIn(mariadb, 'rxtx_outbox_lease')) === 0,
    );
    expect(errors.splice(0).map(({ code = 'boom' }) => code)).to.have.members([
      'boom',
      'boom',
      'MESSAGE_PARKED',
      'MESSAGE_PARKED',
    ]);
    expect(await value(outbox.parked())).to.have.length(2);
    isBroken = false;
    expect(await values(concat(outbox.discard(discarded), outbox.replay(replayed)))).to.eql([true, true]);
    expect(await emitted(5)).to.eql([...ids(4), 'bad']);
    await stop();

    const recording = concat(...['a', 'b', 'a'].map((id) => inbox.record(id))).pipe(transactional(tm));
    expect(await values(recording)).to.eql([true, true, false]);
    expect(await value(inbox.prune({ olderThan: 0 }))).to.equal(2);
    expect([await rowsIn(mariadb), await rowsIn(mariadb, 'rxtx_inbox')]).to.eql([0, 0]);
  }

  function openWith(setting: string) {
    const parts = open(mariadb);
    parts.pool.on('connection', (connection) => connection.query(`set ${setting}`));
    return parts;
  }

  it('work with sql_safe_updates', () => useInFull(openWith('sql_safe_updates = 1'), 'rxtx_inbox'));

  it('work in a named database, on a pool that has no default one', async () => {
    const url = new URL((await startProxy()).pool.uri);
    const database = url.pathname.slice(1);
    url.pathname = '';
    const parts = open(mariadb, { pool: { uri: url.href } }, { table: `${database}.rxtx_outbox` });
    expect(await value(parts.scalar('select database()'))).to.equal(null);
    await useInFull(parts, `${database}.rxtx_inbox`);
  });

  it('do not take a result that sql_select_limit would cut short for the whole', async () => {
    const { outbox, inbox, send, relay } = openWith('sql_select_limit = 3');
    await values(concat(outbox.setup(), inbox.setup()));
    await send(...ids(8).map((id) => [id]));
    await look('update rxtx_outbox set retry_at = 9000000000000 order by lane limit 3');
    expect(await relay(undefined, { lease: 600_000 }).emitted(5)).to.have.length(5);
  });
});
