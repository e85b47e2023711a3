import { expect } from 'chai';
import { concat, defer, EMPTY, NEVER } from 'rxjs';
import { transactional } from '../../../lib';
import { BrokerConnectionError, BrokerRefusedError } from '../../../lib/adapters/activemq';
import { encodeFrame } from '../../../lib/adapters/activemq/openwire/codec';
import { activemq, describeActivemq, freshQueue, java } from '../../support/activemq';
import { boom, boom$, deferred, ids, values } from '../../support/observe';
import { startRelay } from '../../support/relay';
import { until } from '../../support/server';
import { setUp, texts } from './fixture';

const bodies = (messages) => messages.map(({ body }) => body);
const numbers = (count: number) => ids(count).map(String);

describeActivemq('ActiveMqAdapter.listen()', () => {
  it('commits each reply with its acknowledgement, in order, far beyond its prefetch', async () => {
    const { mq, input, output, listen } = setUp();
    await java().send(input, numbers(30));
    const listener = listen(({ body }) => mq.send(output, body), { prefetch: 2 });
    await listener.handled(30);
    await listener.stop();
    expect(bodies(listener.seen)).to.eql(numbers(30));
    expect(await texts(output)).to.eql(numbers(30));
    expect(await texts(input)).to.eql([]);
  });

  it('receives all that was sent with a message', async () => {
    const { mq, input, listen } = setUp();
    const properties = {
      s: 'é😀\0',
      lone: '\ud800',
      l: 2n ** 62n,
      n: null,
      b: Buffer.from([1]),
      t: true,
      d: -0,
    };
    const headers = { correlationId: 'ç😀', replyTo: 'topic://a.b', priority: 9, type: 'T', groupId: 'g' };
    await values(mq.send(input, 'ü😀\0', { ...headers, properties, timeToLive: 600_000, persistent: false }));
    const listener = listen(() => undefined);
    await listener.handled(1);
    const [message] = listener.seen;
    expect(message).to.include({
      ...headers,
      body: 'ü😀\0',
      destination: input,
      persistent: false,
      attempt: 1,
    });
    expect(message.properties).to.eql(properties);
    expect(message.expiration - message.timestamp).to.equal(600_000);
  });

  for (const poolSize of [1, 10]) {
    it(`runs as many handlers as its concurrency, with a poolSize of ${poolSize}`, async () => {
      const { mq, input, output, listen } = setUp({ poolSize });
      await java().send(input, numbers(24));
      const gate = deferred();
      let [running, most] = [0, 0];
      const handler = async ({ body }) => {
        most = Math.max(most, ++running);
        if (running === 4) gate.resolve();
        await gate.promise;
        running--;
        return mq.send(output, body);
      };
      const listener = listen(handler, { concurrency: 4 });
      await listener.handled(24);
      await listener.stop();
      expect(most).to.equal(4);
      expect(await texts(output)).to.have.members(numbers(24));
      expect(await texts(input)).to.eql([]);
    });
  }

  it('brings a failed message again, while later ones are acknowledged around it', async () => {
    const { mq, input, output, listen, reported } = setUp();
    await java().send(input, ['stubborn', 'a', 'b']);
    const others = deferred();
    const listener = listen(
      ({ body, attempt }) => {
        const outcome$ = body === 'stubborn' && attempt < 3 ? concat(others.promise, boom$) : EMPTY;
        return concat(mq.send(output, `${body} ${attempt}`), outcome$);
      },
      { concurrency: 2 },
    );
    await listener.handled(2);
    others.resolve();
    await listener.handled(3);
    await listener.stop();
    expect(await texts(output)).to.have.members(['a 1', 'b 1', 'stubborn 3']);
    expect(await texts(input)).to.eql([]);
    expect(reported.splice(0).map(({ error }) => error)).to.eql([boom, boom]);
  });

  it('does not acknowledge a message whose reply the broker refuses', async () => {
    const { mq, input, output, listen, reported } = setUp();
    await java().send(input, ['a']);
    const listener = listen(({ attempt }) =>
      concat(
        mq.send(output, `${attempt}`),
        attempt === 1 ? mq.send('temp-queue://ID:gone-1:1:1', '') : EMPTY,
      ),
    );
    await listener.handled(1);
    await listener.stop();
    expect(reported.splice(0).map(({ error }) => error.constructor)).to.eql([BrokerRefusedError]);
    expect(await texts(output)).to.eql(['2']);
    expect(await texts(input)).to.eql([]);
  });

  it('leaves a redelivery count on a message that failed, and none on one that only waited', async () => {
    const { input, listen, reported } = setUp();
    await java().send(input, ['failed', 'waited']);
    const first = listen(() => defer(() => (void first.stop(), boom$)));
    await until('it has failed', () => reported.splice(0).length > 0);
    await first.stop();
    const second = listen(() => undefined);
    await second.handled(2);
    expect(second.seen.map(({ body, attempt }) => [body, attempt])).to.eql([
      ['failed', 2],
      ['waited', 1],
    ]);
  });

  it('holds no more than its prefetch', async () => {
    const { input, listen } = setUp();
    await java().send(input, numbers(5));
    const [started, gate] = [deferred(), deferred()];
    listen(() => (started.resolve(), gate.promise), { prefetch: 3 });
    await started.promise;
    const other = listen(() => undefined);
    await other.handled(2);
    gate.resolve();
    expect(bodies(other.seen)).to.eql(['4', '5']);
  });

  it('takes only what its selector matches', async () => {
    const { mq, input, listen } = setUp();
    for (const [body, mood] of Object.entries({ a: '😀', b: 'sad', c: '😀' }))
      await values(mq.send(input, body, { properties: { mood } }));
    const listener = listen(() => undefined, { selector: "mood = '😀'" });
    await listener.handled(2);
    await listener.stop();
    expect(bodies(listener.seen)).to.eql(['a', 'c']);
    expect(await texts(input)).to.eql(['b']);
  });

  it('fails if the broker refuses its selector', async () => {
    const { error } = await setUp().listen(() => undefined, { selector: 'a = = 1', concurrency: 2 }).ended;
    expect(error).to.be.instanceOf(BrokerRefusedError);
    expect(error.exceptionClass).to.match(/InvalidSelectorException$/);
  });

  it('gives each listener of a topic each message once, whatever its concurrency', async () => {
    const { mq, tm, listen } = setUp();
    const source = `topic://${freshQueue()}`;
    const listeners = [1, 3].map((concurrency) =>
      listen(() => undefined, { source, concurrency, prefetch: 3 }),
    );
    await until('both have subscribed', async () => {
      await values(mq.send(source, 'anyone?'));
      return listeners.every(({ seen }) => seen.length > 0);
    });
    await values(concat(...numbers(20).map((body) => mq.send(source, body))).pipe(transactional(tm)));
    for (const { seen } of listeners) {
      const counted = () => bodies(seen).filter((body) => body !== 'anyone?');
      await until('all have come', () => counted().length >= 20);
      expect(counted()).to.have.members(numbers(20));
      expect(seen[0].destination).to.equal(source);
    }
  });

  it("reads several queues through a wildcard, a virtual topic's among them", async () => {
    const { mq, listen } = setUp();
    const name = freshQueue();
    const queues = ['a', 'b'].map((part) => `Consumer.${part}.VirtualTopic.${name}`);
    for (const queue of queues) await values(mq.send(queue, 'makes the queue'));
    await values(mq.send(`topic://VirtualTopic.${name}`, 'published'));
    const listener = listen(() => undefined, { source: `Consumer.*.VirtualTopic.${name}` });
    await listener.handled(4);
    await listener.stop();
    expect(bodies(listener.seen).filter((body) => body === 'published')).to.have.length(2);
    for (const queue of queues) expect(await texts(queue)).to.eql([]);
  });

  it('commits nothing for a consumer that the broker has aborted, and starts anew', async () => {
    const clients = [];
    const relay = await startRelay(new URL(activemq().url).host, {
      accept: (client, pass) => (clients.push(client), pass(client)),
    });
    const { mq, input, output, listen, reported } = setUp({ url: `tcp://${relay.address}` });
    await java().send(input, ['a']);
    const listener = listen(({ attempt }) => {
      if (attempt === 1) clients[0].write(encodeFrame({ kind: 'ConsumerControl', close: true }));
      return concat(mq.send(output, `${attempt}`), attempt === 1 ? NEVER : EMPTY);
    });
    await listener.handled(1);
    expect(await texts(output)).to.eql(['2']);
    expect(reported.splice(0).map(({ error }) => error.constructor)).to.eql([BrokerConnectionError]);
  });

  it('reconnects, and gets again what it had not committed', async () => {
    const relay = await startRelay(new URL(activemq().url).host);
    const { mq, input, output, listen, reported } = setUp({ url: `tcp://${relay.address}` });
    await java().send(input, ['a', 'b']);
    void relay.on('reply to a', 'cut');
    const listener = listen(({ body }) => mq.send(output, `reply to ${body}`));
    await listener.handled(2);
    await listener.stop();
    expect(listener.seen.find(({ body }) => body === 'a').attempt).to.equal(2);
    expect(await texts(output)).to.have.members(['reply to a', 'reply to b']);
    expect(reported.splice(0).map(({ error }) => error.constructor)).to.eql([BrokerConnectionError]);
  });

  it('completes when the adapter is closed, which waits for the handler and its commit', async () => {
    const { mq, input, output, listen } = setUp();
    await java().send(input, ['a', 'b']);
    const [started, gate] = [deferred(), deferred()];
    const listener = listen(({ body }) => (started.resolve(), concat(gate.promise, mq.send(output, body))));
    await started.promise;
    const closed = mq.close();
    expect(await listener.ended).to.eql({ completed: true });
    gate.resolve();
    await closed;
    expect([await texts(output), await texts(input)]).to.eql([['a'], ['b']]);
  });
});
