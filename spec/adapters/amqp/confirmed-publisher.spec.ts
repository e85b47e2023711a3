import { expect } from 'chai';
import { confirmedPublisher } from '../../../lib/adapters/amqp';
import { failure, ids } from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { freshName, FULL, setUp, text } from './fixture';

const MESSAGE = {
  id: 'id-1',
  topic: 'paid',
  key: 'order-1',
  payload: { note: '支払い' },
  headers: { trace: 'x' },
};

describeRabbitmq('confirmedPublisher()', () => {
  async function setUpPublisher(replyTimeout?: number) {
    const fixture = await setUp({ recovery: true });
    const exchange = await fixture.witness.exchange();
    await fixture.witness.channel.bindQueue(fixture.output, exchange, 'paid');
    return {
      ...fixture,
      exchange,
      publish: confirmedPublisher(fixture.connection, { exchange, replyTimeout }),
    };
  }

  it('publishes persistent JSON under the topic, with the id and the headers', async () => {
    const { publish, witness, output } = await setUpPublisher();
    await publish(MESSAGE);
    const [message] = await witness.drain(output);
    expect([JSON.parse(text(message)), message.fields.routingKey]).to.eql([MESSAGE.payload, 'paid']);
    expect(message.properties).to.deep.include({
      messageId: 'id-1',
      contentType: 'application/json',
      deliveryMode: 2,
      headers: { trace: 'x' },
    });
  });

  it('rejects just the unroutable and the refused among concurrent messages', async () => {
    const { publish, witness, exchange, output } = await setUpPublisher();
    await witness.channel.bindQueue(await witness.declare(FULL), exchange, 'full');
    const topics = ['paid', 'unbound', 'full'];
    const results = await Promise.all(
      ids(300).map((n) =>
        publish({ ...MESSAGE, id: `${n}`, topic: topics[n % 3], payload: n }).then(
          () => 'confirmed',
          ({ code, message }) => `${code} ${/has no queue|refused a message/.exec(message)}`,
        ),
      ),
    );
    const expected = ['confirmed', 'PUBLISH_REFUSED has no queue', 'PUBLISH_REFUSED refused a message'];
    expect(results).to.eql(ids(300).map((n) => expected[n % 3]));
    expect((await witness.texts(output)).map(Number)).to.eql(ids(100).map((n) => n * 3));
  });

  it('rejects while its exchange is missing, and works once it is back', async () => {
    const { publish, witness, exchange, output } = await setUpPublisher();
    await publish(MESSAGE);
    await witness.channel.deleteExchange(exchange);
    expect((await failure(publish(MESSAGE))).cause.code).to.equal(404);
    expect((await failure(publish(MESSAGE))).message).to.include('has no exchange');
    await witness.channel.assertExchange(exchange, 'direct');
    await witness.channel.bindQueue(output, exchange, 'paid');
    await publish(MESSAGE);
    expect(await witness.depth(output)).to.equal(2);
  });

  it('rejects when the connection is lost, and opens another channel', async () => {
    const { publish, witness, proxy, output } = await setUpPublisher();
    void proxy.on('id-1', 'cut');
    expect((await failure(publish(MESSAGE))).code).to.equal('COMMIT_OUTCOME_UNKNOWN');
    await publish(MESSAGE);
    expect(await witness.depth(output)).to.equal(1);
  });

  it('rejects when no confirm comes, and then sends no more until the broker answers', async () => {
    const { publish, proxy } = await setUpPublisher(700);
    void proxy.on('id-1', 'stall');
    expect((await failure(publish(MESSAGE))).cause.message).to.include('did not answer within 700 ms');
    expect((await failure(publish(MESSAGE))).code).to.equal('CANNOT_CREATE_TRANSACTION');
  });

  it('names what is wrong with its options or a message', async () => {
    const { connection } = await setUp();
    expect(() => confirmedPublisher(connection, undefined)).to.throw(TypeError, '"exchange"');
    const publish = confirmedPublisher(connection, { exchange: freshName() });
    expect((await failure(publish({ ...MESSAGE, payload: undefined }))).message).to.include('payload');
    expect((await failure(publish({ ...MESSAGE, topic: 'é'.repeat(128) }))).message).to.include('255 bytes');
  });
});
