import { expect } from 'chai';
import sinon from 'sinon';
import { OutboxConfigurationError } from '../../../lib/distributed/outbox';
import { failure, value, values } from '../../support/observe';
import { until } from '../../support/server';
import { leaveOpen, onEachServer, open, setUp } from './fixture';

const HOUR = 3_600_000;
const EMPTY = { waiting: 0, oldestAge: 0, parked: 0 };

onEachServer("An outbox's backlog", (server) => {
  const backdate = (payload: string, ms: number) =>
    server.look(`update rxtx_outbox set created_at = created_at - (${ms}) where payload = '"${payload}"'`);

  it('is all zeros for an empty table', async () => {
    const { outbox } = await setUp(server);
    expect(await values(outbox.backlog())).to.eql([EMPTY]);
  });

  it('counts what waits and what is parked, and gives the age of the oldest that waits', async () => {
    const { outbox, send, relay } = await setUp(server);
    const [id] = await send(['bad', 'a'], ['behind', 'a'], ['last', 'a'], ['good', 'b']);
    const handler = ({ payload }) => (payload === 'bad' ? Promise.reject(new Error('no')) : undefined);
    const { errors, emitted, stop } = relay(handler, { maxAttempts: 1 });
    await emitted(1);
    await until('it is parked', () => errors.some(({ name }) => name === 'MessageParkedError'));
    await stop();
    errors.length = 0;
    await backdate('bad', 5 * HOUR);
    await backdate('behind', 2 * HOUR);

    const before = await value(outbox.backlog());
    expect(before).to.include({ waiting: 2, parked: 1 });
    expect(before.oldestAge).to.be.within(2 * HOUR, 3 * HOUR);
    await value(outbox.replay(id));
    const after = await value(outbox.backlog());
    expect(after).to.include({ waiting: 3, parked: 0 });
    expect(after.oldestAge).to.be.within(5 * HOUR, 6 * HOUR);
  });

  it("goes by the server's clock, and is never negative", async () => {
    const { outbox, send } = await setUp(server);
    await send(['new']);
    const now = sinon.stub(Date, 'now').returns(Date.now() + 24 * HOUR);
    expect((await value(outbox.backlog()).finally(() => now.restore())).oldestAge).to.be.below(HOUR);
    await backdate('new', -HOUR);
    expect(await value(outbox.backlog())).to.eql({ ...EMPTY, waiting: 1 });
  });

  it("neither counts nor waits for what is not committed, also in the subscriber's own transaction", async () => {
    const { tm, outbox, add } = await setUp(server);
    const { rollback } = await leaveOpen(tm, add('open'));
    const read = async () => (await value(add('own')), value(outbox.backlog()));
    expect(await tm.run(read, { isolation: 'SERIALIZABLE' })).to.eql(EMPTY);
    await rollback();
  });

  it('says that the table is missing', async () => {
    expect(await failure(open(server).outbox.backlog())).to.be.instanceOf(OutboxConfigurationError);
  });
});
