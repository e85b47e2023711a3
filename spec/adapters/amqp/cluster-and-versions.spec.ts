/** One node of the installed release cannot do these things, so a proxy plays them in front of it. */
import { expect } from 'chai';
import { concat, EMPTY, mergeMap } from 'rxjs';
import { transactional } from '../../../lib';
import type { Delivery } from '../../../lib/adapters/amqp';
import { startAmqpProxy } from '../../support/amqp-proxy';
import { boom$, failure, swallow, value } from '../../support/observe';
import { broker, describeRabbitmq } from '../../support/rabbitmq';
import { until } from '../../support/server';
import { freshName, setUp, text } from './fixture';

const QUORUM = { arguments: { 'x-queue-type': 'quorum' } };

async function setUpBehindProxy() {
  const actor = await startAmqpProxy(new URL(broker().url).host);
  const fixture = await setUp({ via: actor.address });
  const { mq, tm, output } = fixture;
  /** Forwards each message, except that one named 'bad' fails. */
  const forwarding = mergeMap((delivery: Delivery) =>
    concat(
      delivery.ack(),
      mq.sendToQueue(output, delivery.content),
      text(delivery) === 'bad' ? boom$ : EMPTY,
    ).pipe(transactional(tm), swallow),
  );
  return { ...fixture, actor, forwarding };
}

describeRabbitmq("consume(), while its dead-letter queue's node is down", () => {
  async function setUpOutage() {
    const fixture = await setUpBehindProxy();
    const { actor, witness, dead } = fixture;
    const outage = { isOver: false, declarations: 0 };
    actor.refuses = (name, isPassive) => {
      if (name !== dead || outage.isOver) return undefined;
      if (!isPassive) outage.declarations++;
      return [404, `NOT_FOUND - home node 'rabbit@b' of durable queue '${dead}' is down or inaccessible`];
    };
    const options = { maxAttempts: 1, deadLetterQueue: dead };
    const untilWaiting = () => until('a dead letter has been tried twice', () => outage.declarations > 2);
    return { ...fixture, outage, options, untilWaiting, queue: await witness.declare(QUORUM) };
  }

  it('consumes, and moves a failed message there once the node is back', async () => {
    const { mq, witness, queue, output, dead, start, forwarding, outage, options, untilWaiting } =
      await setUpOutage();
    await witness.fill(queue, ['bad']);
    start(mq.consume(queue, options).pipe(forwarding));
    await untilWaiting();
    await witness.fill(queue, ['good']);
    await witness.untilDepth(output, 1);
    outage.isOver = true;
    await witness.untilDepth(dead, 1);
    expect([await witness.texts(output), await witness.texts(dead)]).to.eql([['good'], ['bad']]);
  });

  it('fails once a message has waited for ackTimeout, and leaves it in its queue', async () => {
    const { mq, witness, queue, forwarding, options } = await setUpOutage();
    await witness.fill(queue, ['bad']);
    const error = await failure(mq.consume(queue, { ...options, ackTimeout: 100 }).pipe(forwarding));
    expect(error.message).to.include('could not requeue or dead-letter');
    expect(error.cause.message).to.include('is down');
    await witness.untilDepth(queue, 1);
  });

  it('gives a waiting message back when it is unsubscribed', async () => {
    const { mq, witness, queue, start, forwarding, options, untilWaiting } = await setUpOutage();
    await witness.fill(queue, ['bad']);
    const { unsubscribe } = start(mq.consume(queue, options).pipe(forwarding));
    await untilWaiting();
    unsubscribe();
    await witness.untilDepth(queue, 1);
    expect(await witness.texts(queue)).to.eql(['bad']);
  });
});

describeRabbitmq('AmqpAdapter on RabbitMQ 4.3', () => {
  it('rolls back a transaction that has outlasted the consumer timeout', async () => {
    const { mq, tm, witness, actor, input, output, start } = await setUpBehindProxy();
    await witness.fill(input, ['in']);
    const { seen, ended } = start(mq.consume(input));
    await until('it has come', () => seen.length > 0);
    const slow = tm.run(async () => {
      await value(concat(seen[0].ack(), mq.sendToQueue(output, 'out')));
      actor.timeOutConsumer();
      await ended;
    });
    const error = await failure(slow);
    expect([error.code, (await ended).error.code]).to.eql(['UNEXPECTED_ROLLBACK', 'CONSUMER_LOST']);
    expect(error.cause.message).to.include('consumer timeout');
    await witness.untilDepth(input, 1);
    expect(await witness.texts(output)).to.eql([]);
  });

  it('refuses an acknowledgement that comes after the consumer timeout', async () => {
    const { mq, witness, actor, input, start } = await setUpBehindProxy();
    await witness.fill(input, ['in']);
    const { seen, ended } = start(mq.consume(input));
    await until('it has come', () => seen.length > 0);
    actor.timeOutConsumer();
    await ended;
    expect((await failure(seen[0].ack())).code).to.equal('STALE_DELIVERY');
    await witness.untilDepth(input, 1);
  });

  it('does not report success for a commit that crossed the consumer timeout', async () => {
    const { mq, tm, witness, actor, input, output, receive } = await setUpBehindProxy();
    await witness.fill(input, ['in']);
    const delivery = await receive();
    actor.onAck = () => actor.timeOutConsumer();
    const error = await failure(
      concat(delivery.ack(), mq.sendToQueue(output, 'out')).pipe(transactional(tm)),
    );
    expect(error.code).to.equal('COMMIT_OUTCOME_UNKNOWN');
    await witness.untilDepth(input, 1);
  });

  it('knows a message again whose x-acquired-count has changed, and leaves that out of its dead letter', async () => {
    const { mq, witness, actor, dead, start, forwarding } = await setUpBehindProxy();
    actor.countsAcquisitions = true;
    const queue = await witness.declare(QUORUM);
    await witness.fill(queue, ['bad']);
    start(mq.consume(queue, { maxAttempts: 3, retryDelay: 0, deadLetterQueue: dead }).pipe(forwarding));
    await witness.untilDepth(dead, 1);
    const [{ properties }] = await witness.drain(dead);
    expect(properties.headers).to.include({ 'x-rxtx-attempts': 3 }).and.not.have.property('x-acquired-count');
  });

  it('consumes, publishes and dead-letters for a user who may not declare passively', async () => {
    const { mq, witness, actor, input, output, dead, start, forwarding } = await setUpBehindProxy();
    actor.refuses = (name) => [403, `ACCESS_REFUSED - configure access to '${name}' refused`];
    await witness.fill(input, ['good', 'bad']);
    start(mq.consume(input, { maxAttempts: 1 }).pipe(forwarding));
    await Promise.all([witness.untilDepth(output, 1), witness.untilDepth(dead, 1)]);

    const exchange = await witness.exchange('fanout');
    await witness.channel.bindQueue(output, exchange, '');
    await value(mq.publish(exchange, '', 'routed'));
    expect(await witness.texts(output)).to.eql(['good', 'routed']);
    expect((await failure(mq.consume(freshName()))).cause.code).to.equal(404);
    expect((await failure(mq.sendToQueue(freshName(), 'lost'))).code).to.equal('PUBLISH_REFUSED');
  });
});
