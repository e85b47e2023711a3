import { expect } from 'chai';
import { concat } from 'rxjs';
import { confirmedPublisher } from '../../../lib/adapters/activemq';
import { postgresIsMissing } from '../../../throwaway-servers/postgres';
import { rowsIn, setUp as setUpOutbox } from '../../distributed/outbox/fixture';
import { activemq, describeActivemq, freshQueue, java } from '../../support/activemq';
import { afterSpec } from '../../support/clean-up';
import { boom, failure, value, values } from '../../support/observe';
import { startOpenWireProxy } from '../../support/openwire-proxy';
import { until } from '../../support/server';
import { transactional } from '../../../lib';
import { SERVERS } from '../stand-in/servers';
import { adapterFor, setUp, texts } from './fixture';

const messageFor = (topic: string, payload: unknown = 1) => ({
  id: 'id',
  topic,
  key: undefined,
  payload,
  headers: {},
});

describeActivemq('confirmedPublisher() for ActiveMQ', () => {
  it('refuses anything but an ActiveMqAdapter', () => {
    expect(() => confirmedPublisher({} as never)).to.throw(TypeError, 'an ActiveMqAdapter');
  });

  it("has committed the message when it resolves, also inside a caller's transaction", async () => {
    const { mq, tm, output } = setUp({ requireTransaction: true });
    const publishAndFail = async () => {
      await confirmedPublisher(mq)(messageFor(output));
      throw boom;
    };
    expect(await failure(tm.run(publishAndFail))).to.equal(boom);
    expect(await texts(output)).to.eql(['1']);
  });

  it('rejects a payload that JSON cannot carry as undeliverable', async () => {
    const { mq, output } = setUp();
    for (const payload of [1n, () => 1])
      expect(await failure(confirmedPublisher(mq)(messageFor(output, payload)))).to.include({
        undeliverable: true,
      });
  });

  describe("as the handler of an outbox's relay", () => {
    const [postgres] = SERVERS;

    before(function () {
      if (postgresIsMissing) this.skip();
    });

    async function open(options = {}) {
      afterSpec('data', () =>
        postgres.look('drop table if exists rxtx_outbox, rxtx_outbox_lease, rxtx_inbox'),
      );
      const { outbox, tm, relay } = await setUpOutbox(postgres);
      const add = (...messages) =>
        values(concat(...messages.map((one) => outbox.add(one))).pipe(transactional(tm)));
      const publish = confirmedPublisher(adapterFor(options));
      return { outbox, add, publish, start: () => relay(publish, { retryDelay: 1 }), topic: freshQueue() };
    }

    it('sends JSON that Java can read, in the order of its key, with the id, the key and the headers', async () => {
      const { add, start, topic } = await open();
      const payloads = [{ name: 'é😀' }, null, [3]];
      const ids = await add(
        ...payloads.map((payload) => ({ topic, key: 'kéy', payload, headers: { to: 'Köln' } })),
      );
      await start().emitted(3);
      const seen = await java().drain(topic);
      expect(seen.map(({ text }) => JSON.parse(text))).to.eql(payloads);
      expect(seen.map(({ correlationId }) => correlationId)).to.eql(ids);
      expect(seen[0]).to.include({ group: 'kéy', persistent: true });
      expect(seen[0].properties.to).to.eql(['String', 'Köln']);
    });

    for (const [moment, copies] of [
      ['before', 1],
      ['after', 2],
    ] as const) {
      it(`sends a message again, with the same id, when the line is cut ${moment} its commit`, async () => {
        const proxy = await startOpenWireProxy(activemq().url);
        const { add, publish, start, topic } = await open({ url: proxy.url });
        // The adapter's first transaction has commits of its own.
        await publish(messageFor(freshQueue()));
        const [id] = await add({ topic, payload: 1 });
        void proxy.cut(moment, 'commit in one phase');
        const { emitted, errors, stop } = start();
        await emitted(1);
        await stop();
        expect(errors.splice(0).map(({ name }) => name)).to.include('CommitOutcomeUnknownError');
        expect((await java().drain(topic)).map(({ correlationId }) => correlationId)).to.eql(
          Array(copies).fill(id),
        );
        expect(await rowsIn(postgres)).to.equal(0);
      });
    }

    it('parks a message that can never be sent at once and with the cause, and sends the others', async () => {
      const { outbox, add, start, topic } = await open({ maxFrameSize: 4096 });
      const ids = await add(
        { topic: 'one,two', payload: 1 },
        { topic, payload: 'x'.repeat(5000) },
        { topic, payload: 3 },
      );
      const { emitted, errors, stop } = start();
      await emitted(1);
      const parkings = () => errors.filter(({ name }) => name === 'MessageParkedError');
      await until('two messages are parked', () => parkings().length === 2);
      await stop();
      const causes = parkings()
        .map(({ cause }) => (cause as Error).message)
        .join();
      expect(causes).to.include('destination').and.include('maxFrameSize');
      errors.length = 0;
      const parked = await value(outbox.parked());
      expect(parked.map(({ id, attempts }) => [id, attempts])).to.eql(ids.slice(0, 2).map((id) => [id, 1]));
      expect(await texts(topic)).to.eql(['3']);
    });
  });
});
