import { expect } from 'chai';
import { Pool } from 'pg';
import { concat, EMPTY, noop } from 'rxjs';
import { transactional } from '../../../lib';
import { BrokerRefusedError } from '../../../lib/adapters/activemq';
import { PgAdapter } from '../../../lib/adapters/pg';
import { XaAdapter } from '../../../lib/distributed/xa';
import { describeActivemq, freshQueue, java } from '../../support/activemq';
import { afterSpec, manage } from '../../support/clean-up';
import { failure, ids, value, values } from '../../support/observe';
import { committed, look, serverUrl } from '../../support/server';
import { setUp, texts } from './fixture';

async function setUpXa() {
  const world = setUp();
  const pool = new Pool({ connectionString: serverUrl() }).on('error', noop);
  afterSpec('pools', () => pool.end());
  afterSpec('data', () => look('drop table if exists jms_log'));
  const [db, name] = [new PgAdapter(pool), freshQueue()];
  const xa = new XaAdapter({ name, resources: { db, mq: world.mq }, log: 'db', table: 'jms_log' });
  const { tm, reported } = manage(xa);
  const report = await value(xa.setup());
  afterSpec('leaks', async () =>
    expect((await java().prepared()).filter((id) => id.includes(name))).to.eql([]),
  );
  const insert = (id: unknown) => db.query('insert into item values ($1)', [id]);
  return { ...world, db, tm, reported, insert, report };
}

describeActivemq('ActiveMqAdapter under an XaAdapter', () => {
  it('commits acknowledgements, rows and replies as one, from several handlers', async () => {
    const { mq, tm, input, output, insert, listen } = await setUpXa();
    await java().send(input, ids(12).map(String));
    const listener = listen(({ body }) => concat(insert(body), mq.send(output, body)), {
      manager: tm,
      concurrency: 3,
    });
    await listener.handled(12);
    await listener.stop();
    expect(await committed()).to.have.members(ids(12));
    expect((await texts(output)).map(Number)).to.have.members(ids(12));
    expect(await texts(input)).to.eql([]);
  });

  it('rolls the database back if the broker refuses a message', async () => {
    const { mq, tm, output, insert } = await setUpXa();
    const work$ = concat(insert(1), mq.send(output, 'a'), mq.send('temp-queue://ID:gone-1:1:1', 'b'));
    expect(await failure(work$.pipe(transactional(tm)))).to.be.instanceOf(BrokerRefusedError);
    expect([await committed(), await texts(output)]).to.eql([[], []]);
  });

  it('handles a message once more, and only once, after its prepared branch was rolled back', async () => {
    const { mq, db, tm, input, output, listen, reported } = await setUpXa();
    await java().send(input, ids(15).map(String));
    const listener = listen(
      ({ body, attempt }) =>
        concat(
          mq.send(output, body),
          // The database refuses this at its commit, which comes after the broker has prepared.
          Number(body) % 5 === 1 && attempt === 1 ? db.query('insert into deferred values (1), (1)') : EMPTY,
        ),
      { manager: tm, prefetch: 2 },
    );
    await listener.handled(15);
    await listener.stop();
    expect(reported.splice(0).map(({ error }) => error.code)).to.eql(['23505', '23505', '23505']);
    expect((await texts(output)).map(Number)).to.have.members(ids(15));
    expect(await texts(input)).to.eql([]);
  });

  it('commits in one phase when nothing else is used', async () => {
    const { mq, tm, output } = await setUpXa();
    await values(mq.send(output, 'a').pipe(transactional(tm)));
    expect([await texts(output), await look('table jms_log')]).to.eql([['a'], []]);
  });

  it('has setup() warn of a broker with the default name', async () => {
    expect(JSON.stringify((await setUpXa()).report)).to.include('its own brokerName');
  });
});
