import { expect } from 'chai';
import { bufferCount, concat, concatMap, firstValueFrom, mergeMap, take, tap } from 'rxjs';
import { transactional } from '../../../lib';
import type { Delivery } from '../../../lib/adapters/amqp';
import { boom$, failure, hang, ids, swallow, value, values } from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { until } from '../../support/server';
import { freshName, FULL, setUp, text } from './fixture';

describeRabbitmq('consume()', () => {
  const failing = (tm) =>
    mergeMap((delivery: Delivery) => concat(delivery.ack(), boom$).pipe(transactional(tm), swallow));

  it('has at most prefetch deliveries unsettled', async () => {
    const { mq, witness, input, start } = await setUp();
    await witness.fill(input, ids(5));
    const { seen } = start(mq.consume(input, { prefetch: 2 }));
    await until('two have come', () => seen.length === 2);
    expect(await witness.depth(input)).to.equal(3);
    await value(seen[1].ack());
    await until('a third has come', () => seen.length === 3);
    expect([seen.map(text), await witness.depth(input)]).to.eql([['1', '2', '3'], 2]);
  });

  for (const type of ['classic', 'quorum']) {
    it(`brings a message of a ${type} queue again with backoff, and then dead-letters it`, async () => {
      const { mq, tm, witness, dead, start } = await setUp();
      const queue = await witness.declare({ arguments: { 'x-queue-type': type } });
      const options = { messageId: 'id', expiration: 60_000, headers: { trace: 'x' }, CC: 'elsewhere' };
      await witness.fill(queue, ['a'], options);
      const arrivals: { name: string; at: number }[] = [];
      const note = tap((delivery: Delivery) =>
        arrivals.push({ name: text(delivery) + delivery.attempt, at: performance.now() }),
      );
      const settings = { prefetch: 1, maxAttempts: 3, retryDelay: 60, deadLetterQueue: dead };
      start(mq.consume(queue, settings).pipe(note, failing(tm)));
      await witness.untilDepth(dead, 1);
      await witness.fill(queue, ['next']);
      // With a prefetch of 1, it comes only when the first has left its queue.
      await until('the next has come', () => arrivals.length > 3);

      expect(arrivals.slice(0, 4).map(({ name }) => name)).to.eql(['a1', 'a2', 'a3', 'next1']);
      expect(arrivals[1].at - arrivals[0].at).to.be.above(25);
      expect(arrivals[2].at - arrivals[1].at).to.be.above(55);
      const [copy] = await witness.drain(dead);
      expect(copy.properties).to.include({ messageId: 'id', deliveryMode: 2, expiration: undefined });
      expect(copy.properties.headers).to.eql({
        trace: 'x',
        'x-rxtx-reason': 'failed',
        'x-rxtx-attempts': 3,
        'x-rxtx-queue': queue,
        'x-rxtx-exchange': '',
        'x-rxtx-routing-key': queue,
      });
    });
  }

  it('gives each of several identical messages all its attempts', async () => {
    const { mq, tm, witness, input, dead, start } = await setUp();
    await witness.fill(input, ['tick', 'tick', 'tick']);
    const attempts: number[] = [];
    const note = tap((delivery: Delivery) => attempts.push(delivery.attempt));
    start(mq.consume(input, { maxAttempts: 3, retryDelay: 20 }).pipe(note, failing(tm)));
    await witness.untilDepth(dead, 3);
    expect(attempts.sort()).to.eql([1, 1, 1, 2, 2, 2, 3, 3, 3]);
  });

  it("goes on from a quorum queue's count of another process's attempts", async () => {
    const { mq, witness } = await setUp();
    const queue = await witness.declare({ arguments: { 'x-queue-type': 'quorum' } });
    await witness.fill(queue, ['a']);
    for (let returns = 0; returns < 2;) {
      const message = await witness.channel.get(queue);
      if (!message) continue;
      witness.channel.nack(message);
      returns++;
    }
    expect((await firstValueFrom(mq.consume(queue))).attempt).to.equal(3);
  });

  it('declares the dead-letter queue, again if it is deleted, and moves a rejected message there', async () => {
    const { tm, witness, input, dead, left, receive } = await setUp();
    await Promise.all([witness.fill(input, ['a']), witness.channel.deleteQueue(dead)]);
    const delivery = await receive(input, { retryDelay: 60_000 });
    await failure(concat(delivery.reject(), boom$).pipe(transactional(tm)));
    expect(await witness.depth(dead)).to.equal(0);
    await witness.channel.deleteQueue(dead);
    delivery.content.fill(0);
    await value(delivery.reject().pipe(transactional(tm)));
    expect([await witness.texts(dead), await left()]).to.eql([['a'], []]);
  });

  it('dead-letters a message whose headers it cannot send on', async () => {
    const { witness, input, dead, receive } = await setUp();
    await witness.fill(input, ['a'], { headers: { large: 'x'.repeat(65_100) } });
    await value((await receive(input)).reject());
    const [copy] = await witness.drain(dead);
    expect([text(copy), copy.properties.headers['x-rxtx-properties-dropped']]).to.eql(['a', true]);
  });

  it('fails, and leaves the message in its queue, if the dead-letter queue refuses it', async () => {
    const { mq, tm, witness, input, left } = await setUp();
    await witness.fill(input, ['a']);
    const options = { maxAttempts: 1, deadLetterQueue: await witness.declare(FULL) };
    const error = await failure(mq.consume(input, options).pipe(failing(tm)));
    expect([error.code, error.cause.code]).to.eql(['CONSUMER_LOST', 'PUBLISH_REFUSED']);
    expect(await left()).to.eql(['a']);
  });

  it('brings a delivery that nobody settles again after ackTimeout, and refuses the late ack', async () => {
    const { mq, witness, input, start, left } = await setUp();
    await witness.fill(input, ['a']);
    const { seen } = start(mq.consume(input, { ackTimeout: 50, retryDelay: 0 }));
    await until('it has come again', () => seen.length >= 2);
    expect(seen[1].attempt).to.equal(2);
    expect((await failure(seen[0].ack())).code).to.equal('STALE_DELIVERY');
    expect(await left()).to.eql(['a']);
  });

  it('acknowledges a batch in one transaction', async () => {
    const { mq, tm, witness, input, left } = await setUp();
    await witness.fill(input, ids(4));
    const settle = (batch: Delivery[]) =>
      concat(...batch.map((delivery) => delivery.ack())).pipe(transactional(tm));
    await values(mq.consume(input).pipe(take(3), bufferCount(3), concatMap(settle)));
    expect(await left()).to.eql(['4']);
  });

  it('finishes what it emitted after take(), gives the rest back, and closes its channel', async () => {
    const { mq, tm, witness, input, connection } = await setUp();
    const channels = () => connection.connection['channels'].filter(Boolean).length;
    await value(mq.sendToQueue(input, '0'));
    const before = channels();
    await witness.fill(input, ids(5));
    const settle = (delivery: Delivery) => delivery.ack().pipe(transactional(tm));
    await values(mq.consume(input).pipe(take(3), concatMap(settle)));
    await until('its channel is closed', () => channels() === before);
    await witness.untilDepth(input, 3);
    expect(await witness.texts(input)).to.have.members(['3', '4', '5']);
  });

  it('counts no attempt for a transaction that is unsubscribed with it', async () => {
    const { mq, tm, witness, input, start } = await setUp();
    await witness.fill(input, ['a']);
    const { hang$, reached } = hang();
    const handle = (delivery: Delivery) => concat(delivery.ack(), hang$).pipe(transactional(tm));
    const running = start(mq.consume(input, { maxAttempts: 1 }).pipe(mergeMap(handle)));
    await reached;
    running.unsubscribe();
    const again = await firstValueFrom(mq.consume(input));
    expect([again.fields.redelivered, again.attempt]).to.eql([true, 1]);
  });

  it('fails on a queue that does not exist', async () => {
    const { mq } = await setUp();
    const error = await failure(mq.consume(freshName()));
    expect([error.code, error.cause.code]).to.eql(['CONSUMER_LOST', 404]);
    expect(error.message).to.include('could not start').and.include('Declare the queue');
  });

  it('fails when its queue is deleted', async () => {
    const { mq, witness, input, start } = await setUp();
    const { ended } = start(mq.consume(input));
    await until('it consumes', async () => (await witness.channel.checkQueue(input)).consumerCount === 1);
    await witness.channel.deleteQueue(input);
    expect((await ended).error.message).to.include('was cancelled by the broker');
  });
});
