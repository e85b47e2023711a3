import { expect } from 'chai';
import { concat } from 'rxjs';
import { transactional } from '../../../lib';
import { confirmedPublisher } from '../../../lib/adapters/amqp';
import { failure, value } from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { until } from '../../support/server';
import { setUp, text } from './fixture';

const REPLY_TO = 'amq.rabbitmq.reply-to';

describeRabbitmq('A direct reply', () => {
  async function setUpRequest() {
    const fixture = await setUp();
    const { channel } = fixture.witness;
    const replies: string[] = [];
    const { consumerTag } = await channel.consume(REPLY_TO, (reply) => replies.push(text(reply)), {
      noAck: true,
    });
    await fixture.witness.fill(fixture.input, ['request'], { replyTo: REPLY_TO });
    const request = await fixture.receive();
    const repliesUpTo = async (last: string) => {
      await until(`the reply "${last}" has come`, () => replies.includes(last));
      return replies;
    };
    const leave = () => channel.cancel(consumerTag);
    return { ...fixture, request, address: request.properties.replyTo, repliesUpTo, leave };
  }

  it('succeeds on every route', async () => {
    const { mq, tm, witness, connection, dead, request, address, repliesUpTo, left } = await setUpRequest();
    await value(mq.sendToQueue(address, 'alone'));
    await value(mq.publish('', address, 'mandatory', { mandatory: true }));
    await value(concat(request.ack(), mq.sendToQueue(address, 'committed')).pipe(transactional(tm)));
    const publish = confirmedPublisher(connection, { exchange: '' });
    await publish({ id: '1', topic: address, key: undefined, payload: 7, headers: {} });
    expect(await repliesUpTo('7')).to.eql(['alone', 'mandatory', 'committed', '7']);
    expect([await witness.texts(dead), await left()]).to.eql([[], []]);
  });

  it('is refused once its requester has gone, unless it is not mandatory', async () => {
    const { mq, address, leave } = await setUpRequest();
    await value(mq.sendToQueue(address, 'heard'));
    await leave();
    const error = await failure(mq.sendToQueue(address, 'unheard'));
    expect(error).to.include({ code: 'PUBLISH_REFUSED' }).and.property('message').includes('has gone');
    await value(mq.sendToQueue(address, 'dropped', { mandatory: false }));
  });

  it('is not sent by a transaction that the broker rolls back', async () => {
    const { mq, tm, witness, address, repliesUpTo } = await setUpRequest();
    const internal = await witness.exchange('direct', { internal: true });
    const reply = (body: string) => mq.sendToQueue(address, body, { mandatory: false });
    const refused = concat(reply('undone'), mq.publish(internal, '', 'x')).pipe(transactional(tm));
    expect((await failure(refused)).code).to.equal(403);
    await value(reply('next'));
    expect(await repliesUpTo('next')).to.eql(['next']);
  });
});
