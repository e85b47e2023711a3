import { expect } from 'chai';
import { concat, EMPTY, firstValueFrom, mergeMap } from 'rxjs';
import { transactional } from '../../../lib';
import type { Delivery } from '../../../lib/adapters/amqp';
import { boom$, hang, swallow, value } from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { until } from '../../support/server';
import { freshName, setUp, text } from './fixture';

const ofType = (type: string) => ({ arguments: { 'x-queue-type': type } });

describeRabbitmq('A dead-letter queue', () => {
  it('is declared as a quorum queue on request', async () => {
    const { witness, input, receive } = await setUp();
    const deadLetterQueue = freshName();
    await witness.fill(input, ['a']);
    await value((await receive(input, { deadLetterQueue, deadLetterQueueType: 'quorum' })).reject());
    // The broker would refuse this for a queue of another type.
    await witness.channel.assertQueue(deadLetterQueue, ofType('quorum'));
    expect(await witness.texts(deadLetterQueue)).to.eql(['a']);
  });

  it('keeps its type and its messages if it exists', async () => {
    const { witness, input, dead, receive } = await setUp();
    await Promise.all([witness.fill(input, ['new']), witness.fill(dead, ['old'])]);
    await value((await receive(input, { deadLetterQueueType: 'quorum' })).reject());
    expect(await witness.texts(dead)).to.eql(['old', 'new']);
  });
});

describeRabbitmq('consume() on a stream', () => {
  async function setUpStream(handle: (delivery: Delivery) => unknown) {
    const fixture = await setUp();
    const { mq, tm, witness, dead, start } = fixture;
    const stream = await witness.declare(ofType('stream'));
    const attempts: string[] = [];
    let isConsuming = false;
    const handling = mergeMap((delivery: Delivery) => {
      if (text(delivery) === 'probe') return ((isConsuming = true), delivery.ack());
      attempts.push(text(delivery) + delivery.attempt);
      return concat(delivery.ack(), handle(delivery) as typeof EMPTY).pipe(transactional(tm), swallow);
    });
    const options = { maxAttempts: 3, retryDelay: 0, prefetch: 1, deadLetterQueue: dead };
    const running = start(mq.consume(stream, options).pipe(handling));
    // A consumer starts at the stream's end.
    await until('it consumes', async () => (await witness.fill(stream, ['probe']), isConsuming));
    return { ...fixture, stream, attempts, running };
  }

  it('brings a failed delivery again, dead-letters it and goes on', async () => {
    const { witness, stream, dead, attempts } = await setUpStream((delivery) =>
      text(delivery) === 'bad' ? boom$ : EMPTY,
    );
    await witness.fill(stream, ['bad']);
    await witness.untilDepth(dead, 1);
    await witness.fill(stream, ['next']);
    await until('the next has come', () => attempts.length > 3);
    expect([attempts, await witness.texts(dead)]).to.eql([['bad1', 'bad2', 'bad3', 'next1'], ['bad']]);
  });

  it('closes only its own channel when it is unsubscribed with a delivery in hand', async () => {
    const { hang$, reached } = hang();
    const { mq, witness, connection, stream, output, running } = await setUpStream(() => hang$);
    const channels = () => connection.connection['channels'].filter(Boolean).length;
    await witness.fill(stream, ['a']);
    await reached;
    const before = channels();
    running.unsubscribe();
    await until('its channel is closed', () => channels() < before);
    await value(mq.sendToQueue(output, 'alive'));
    expect(await witness.texts(output)).to.eql(['alive']);
  });

  it("loses no message of a classic queue that bears a stream's header", async () => {
    const { mq, witness, input } = await setUp();
    await witness.fill(input, ['a'], { headers: { 'x-stream-offset': 7 } });
    await firstValueFrom(mq.consume(input, { retryDelay: 0 }));
    await witness.untilDepth(input, 1);
    expect(await witness.texts(input)).to.eql(['a']);
  });
});
