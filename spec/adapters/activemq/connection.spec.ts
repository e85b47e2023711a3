import net from 'node:net';
import { inspect } from 'node:util';
import { expect } from 'chai';
import { concat, EMPTY } from 'rxjs';
import { classifyError, transactional } from '../../../lib';
import { BrokerConnectionError, BrokerRefusedError, WireFormatError } from '../../../lib/adapters/activemq';
import { encodeFrame } from '../../../lib/adapters/activemq/openwire/codec';
import { greeting } from '../../../lib/adapters/activemq/openwire/handshake';
import type { ActiveMqBroker } from '../../../throwaway-servers/activemq';
import { activemq, describeActivemq, freshQueue, securedActivemq } from '../../support/activemq';
import { deferred, failure, ids, values } from '../../support/observe';
import { dial, listen as serve, startRelay } from '../../support/relay';
import { until } from '../../support/server';
import { adapterFor, setUp, texts } from './fixture';

const everythingIn = (error: unknown) => inspect(error, { depth: Infinity, showHidden: true });
const brokerAddress = () => new URL(activemq().url).host;

describeActivemq('ActiveMqAdapter, on a broker with TLS and a login,', () => {
  let broker: ActiveMqBroker;
  before(async function () {
    this.timeout(120_000);
    broker = await securedActivemq();
  });
  const as = (username: string, password = broker.password) =>
    setUp({ url: broker.url, tls: { ca: broker.ca }, username, password });

  it('sends and receives, and keeps the password out of what can be inspected', async () => {
    const { mq, input, listen } = as(broker.username);
    await values(mq.send(input, 'a'));
    const listener = listen(() => undefined);
    await listener.handled(1);
    expect(listener.seen[0].body).to.equal('a');
    expect(everythingIn(mq) + JSON.stringify(mq)).not.to.include(broker.password);
  });

  it('fails on a wrong password, and names neither it nor the user', async () => {
    const { mq, input, listen } = as('some+user', 'wrong-secret');
    for (const error of [await failure(mq.send(input, 'a')), (await listen(() => undefined).ended).error]) {
      expect(error).to.be.instanceOf(BrokerRefusedError);
      expect(error.message).to.equal('ActiveMQ refused the login with java.lang.SecurityException.');
      expect(everythingIn(error)).not.to.match(/some\+user|wrong-secret/);
    }
  });

  it('does not trust a certificate that it was not given', async () => {
    const { username, password, url } = broker;
    const { error } = await setUp({ url, username, password }).listen(() => undefined).ended;
    expect(error).to.be.instanceOf(BrokerConnectionError).and.include({ isPermanent: true });
    expect(error.message).to.include('is not trusted');
  });

  // This broker has rollbackOnlyOnAsyncException turned off.
  it('commits nothing of a transaction with a forbidden message, though this broker would', async () => {
    const { mq, tm, output: forbidden, listen } = as('guest');
    const source = freshQueue('open');
    const error = await failure(
      concat(mq.send(source, 'a'), mq.send(forbidden, 'b')).pipe(transactional(tm)),
    );
    expect(error).to.be.instanceOf(BrokerRefusedError);
    expect(error.cause.message).to.include('User *** is not authorized');
    await values(mq.send(source, 'later').pipe(transactional(tm)));
    const listener = listen(() => undefined, { source });
    await listener.handled(1);
    expect(listener.seen[0].body).to.equal('later');
  });

  it('keeps a message that it may not dead-letter', async () => {
    const { mq, listen, reported } = as('guest');
    const source = freshQueue('open');
    await values(mq.send(source, 'a'));
    const first = listen(() => Promise.reject(new Error('no')), { source, maxAttempts: 1 });
    await until('the move is refused', () =>
      reported.some(({ error }) => error instanceof BrokerRefusedError),
    );
    await first.stop();
    reported.length = 0;
    await listen(() => EMPTY, { source }).handled(1);
  });
});

describeActivemq("ActiveMqAdapter's connections", () => {
  it('are no more than poolSize, however many transactions run', async () => {
    let opened = 0;
    const relay = await startRelay(brokerAddress(), { accept: (client, pass) => (opened++, pass(client)) });
    const { mq, tm, output } = setUp({ url: `tcp://${relay.address}`, poolSize: 2 });
    for (let round = 0; round < 4; round++)
      await Promise.all(ids(10).map((id) => values(mq.send(output, `${id}`).pipe(transactional(tm)))));
    await mq.close();
    expect(opened).to.equal(2);
    expect(await texts(output)).to.have.length(40);
  });

  it('send keep-alives while they are idle, which the broker answers', async () => {
    const answered = deferred();
    const KEEP_ALIVE = Buffer.from([0, 0, 0, 6, 10]);
    let asked = false;
    const address = await serve((client, track) => {
      const server = dial(brokerAddress(), client, track);
      client.on('data', (chunk) => (asked ||= chunk.includes(KEEP_ALIVE))).pipe(server);
      server.on('data', (chunk) => asked && chunk.includes(KEEP_ALIVE) && answered.resolve()).pipe(client);
    });
    const { listen, reported } = setUp({ url: `tcp://${address}`, inactivityTimeout: 1500 });
    const listener = listen(() => undefined);
    await answered.promise;
    await listener.stop();
    // A slow machine may have made either side give up, which is not what this is about.
    reported.length = 0;
  });

  it('give up a broker that does not answer a request', async () => {
    const relay = await startRelay(brokerAddress());
    const { mq, tm, output } = setUp({ url: `tcp://${relay.address}`, replyTimeout: 500 });
    void relay.on('the text', 'stall');
    const error = await failure(mq.send(output, 'the text').pipe(transactional(tm)));
    expect(error.message).to.include('did not answer within 500 ms');
  });
});

describe('ActiveMqAdapter, on a server that is not a working broker,', () => {
  const errorFrom = async (onClient: (client: net.Socket) => unknown, options = {}) => {
    const address = await serve((client) => void onClient(client.resume()));
    return failure(adapterFor({ url: `tcp://${address}`, ...options }).send('q', 'a'));
  };
  const greet = (client: net.Socket, ...frames: Buffer[]) =>
    client.write(Buffer.concat([encodeFrame(greeting(30_000)), ...frames]));

  it('says so if it speaks another protocol', async () => {
    const error = await errorFrom((client) => client.write('HTTP/1.1 400 Bad Request\r\n\r\n'));
    expect(error).to.be.instanceOf(WireFormatError);
    expect(error.message).to.include('does not greet in OpenWire 12');
  });

  it('refuses a frame of 2 GB by its first four bytes', async () => {
    const error = await errorFrom((client) => greet(client, Buffer.from([0x7f, 0xff, 0xff, 0xff])));
    expect(error.message).to.equal(
      'A frame of 2147483647 bytes is larger than maxFrameSize, which is 16777216 bytes.',
    );
  });

  it('refuses a malformed frame', async () => {
    const error = await errorFrom((client) => greet(client, Buffer.from([0, 0, 0, 2, 30, 0])));
    expect(error).to.be.instanceOf(WireFormatError);
  });

  it('gives up if it never greets', async () => {
    const error = await errorFrom(() => undefined, { acquireTimeout: 50 });
    expect(error.message).to.include('within 50 ms');
  });

  it('gives up if it falls silent', async () => {
    const error = await errorFrom((client) => greet(client), { inactivityTimeout: 60 });
    expect(error.message).to.include('was silent for 60 ms');
    expect(classifyError(error)).to.eql({ kind: 'connection-lost' });
  });

  it('shares one try among those who wait, and pauses longer after each failure', async () => {
    let tries = 0;
    const mq = adapterFor({ url: `tcp://${await serve((client) => (tries++, client.destroy()))}` });
    const started = performance.now();
    for (let round = 0; round < 4; round++) {
      const errors = await Promise.all(ids(5).map(() => failure(mq.send('q', 'a'))));
      expect(errors[0]).to.be.instanceOf(BrokerConnectionError);
    }
    expect(tries).to.equal(4);
    // The pauses are at least 25, 50 and 100 ms.
    expect(performance.now() - started).to.be.above(160);
  });
});
