/** What is RabbitMQ's own in listen(). The rules for every broker are in ../listening. */
import { expect } from 'chai';
import { noop } from 'rxjs';
import { AmqpAdapter } from '../../../lib/adapters/amqp';
import { startAmqpProxy } from '../../support/amqp-proxy';
import { boom, boom$, failure } from '../../support/observe';
import { broker, describeRabbitmq } from '../../support/rabbitmq';
import { until } from '../../support/server';
import { freshName, FULL, setUp, text } from './fixture';

const messagesOf = (reported: { error }[]) =>
  reported.splice(0).map(({ error }) => error.cause?.message ?? error.message);

describeRabbitmq('AmqpAdapter.listen()', () => {
  it('refuses a handler that is no function, and a prefetch below the concurrency', async () => {
    const { mq, input } = await setUp();
    expect(() => mq.listen(input, {} as never)).to.throw(TypeError, 'handler of listen()');
    expect(() => mq.listen('', noop)).to.throw(TypeError, 'queue of listen()');
    expect(() => mq.listen(input, noop, { concurrency: 3, prefetch: 2 })).to.throw(TypeError, '"prefetch"');
    expect(() => mq.listen(input, noop, { deadLetterQueue: input })).to.throw(TypeError, '"deadLetterQueue"');
  });

  it('dead-letters the message as it came, whatever the handler did to its copy', async () => {
    const { mq, tm, witness, input, dead, start, reported } = await setUp();
    await witness.fill(input, ['bad'], { messageId: 'm', headers: { own: 1 } });
    const spoil = ({ content, properties }) => {
      content.fill(0);
      properties.headers.own = 2;
      throw new Error('é'.repeat(100_000));
    };
    start(mq.listen(input, spoil, { manager: tm, maxAttempts: 2, retryDelay: 0 }));
    await witness.untilDepth(dead, 1);
    const [{ content, properties }] = await witness.drain(dead);
    expect([String(content), properties.messageId, reported.splice(0).length]).to.eql(['bad', 'm', 2]);
    expect(properties.headers).to.include({ own: 1, 'x-rxtx-reason': 'failed', 'x-rxtx-attempts': 2 });
    expect(properties.headers['x-rxtx-cause']).to.match(/^Error: "é{492}$/);
  });

  it('keeps a message that the dead-letter queue refuses, handles others, and moves it when it can', async () => {
    const { mq, tm, witness, input, start, reported, left } = await setUp();
    const deadLetterQueue = await witness.declare({ arguments: { ...FULL.arguments, 'x-max-length': 1 } });
    await witness.fill(deadLetterQueue, ['in the way']);
    await witness.fill(input, ['bad', 'good']);
    const { seen, unsubscribe } = start(
      mq.listen(input, (message) => text(message) === 'bad' && boom$, {
        manager: tm,
        maxAttempts: 1,
        deadLetterQueue,
      }),
    );
    await until('it is refused', () => seen.length === 1 && reported.length >= 2);
    await witness.channel.get(deadLetterQueue, { noAck: true });
    await witness.untilDepth(deadLetterQueue, 1);
    unsubscribe();
    await tm.drain();
    const [first, second] = reported.splice(0);
    expect([first.error, second.error.code, await left()]).to.eql([boom, 'PUBLISH_REFUSED', []]);
    expect(await witness.texts(deadLetterQueue)).to.eql(['bad']);
  });

  it('dead-letters a message over which the broker closes the channel each time', async () => {
    const { mq, tm, witness, input, output, dead, start, reported } = await setUp();
    await witness.fill(input, ['bad']);
    const attempts: number[] = [];
    const forge = ({ attempt }) => (
      attempts.push(attempt),
      mq.sendToQueue(output, 'x', { userId: 'another' })
    );
    start(mq.listen(input, forge, { manager: tm, maxAttempts: 2 }));
    await witness.untilDepth(dead, 1);
    expect([attempts, await witness.depth(output)]).to.eql([[1, 2], 0]);
    expect(messagesOf(reported)[0]).to.include('user_id');
  });

  it('does not run a message again after a partial commit, of which it leaves a copy', async () => {
    const { mq, tm, witness, input, output, dead, start, reported } = await setUp();
    const full = await witness.declare(FULL);
    await witness.fill(input, ['a', 'b']);
    const { seen } = start(
      mq.listen(input, (message) => mq.sendToQueue(text(message) === 'a' ? full : output, 'x'), {
        manager: tm,
      }),
    );
    await until('the next is handled', () => seen.length > 0);
    const copies = (await witness.drain(dead)).map(({ properties }) => properties.headers['x-rxtx-reason']);
    expect([seen.map(text), copies]).to.eql([['b'], ['partial-commit']]);
    expect(reported.splice(0).map(({ error }) => error.code)).to.include('PARTIAL_COMMIT');
  });

  it("repeats a stream's message from memory", async () => {
    const { mq, tm, witness, start, reported } = await setUp();
    const stream = await witness.declare({ arguments: { 'x-queue-type': 'stream' } });
    const { seen, unsubscribe } = start(
      mq.listen(stream, ({ attempt }) => attempt < 3 && boom$, { manager: tm, retryDelay: 0 }),
    );
    // A stream is read from its end, and nothing says when the consumer is there.
    await until(
      'one has come',
      async () => reported.length > 0 || (await witness.fill(stream, ['a']), false),
    );
    await until('it is handled', () => seen.length > 0);
    expect(seen[0].attempt).to.equal(3);
    unsubscribe();
    await tm.drain();
    expect([...new Set(messagesOf(reported))]).to.eql(['boom']);
  });

  describe('ends the stream', () => {
    it('if the queue does not exist', async () => {
      const { mq } = await setUp();
      const error = await failure(mq.listen(freshName(), noop));
      expect([error.code, error.cause.code]).to.eql(['CONSUMER_LOST', 404]);
    });

    it('if the queue is deleted', async () => {
      const { mq, tm, witness, input, start, reported } = await setUp();
      await witness.fill(input, ['a']);
      const { seen, ended } = start(mq.listen(input, noop, { manager: tm }));
      await until('it listens', () => seen.length > 0);
      await witness.channel.deleteQueue(input);
      expect((await ended).error.message).to.include('Declare the queue');
      expect(messagesOf(reported).join()).to.include('cancelled by the broker');
    });

    it('if the queue belongs to another connection', async () => {
      const { mq, witness } = await setUp();
      const error = await failure(mq.listen(await witness.declare({ exclusive: true }), noop));
      expect(error.cause.code).to.equal(405);
    });

    for (const recovery of [false, true]) {
      it(`if a connection ${recovery ? 'with' : 'without'} recovery is closed`, async () => {
        const { mq, tm, connection, witness, input, start, reported } = await setUp({ recovery });
        await witness.fill(input, ['a']);
        const { seen, ended } = start(mq.listen(input, noop, { manager: tm }));
        await until('it listens', () => seen.length > 0);
        await connection.close();
        expect((await ended).error.message).to.include('closed for good');
        expect(reported.splice(0)[0].error.message).to.include('lost its channel or connection');
      });
    }

    it('if the connection has given up recovering', async () => {
      const { tm, reported } = await setUp();
      const refuse = () => Promise.reject(boom);
      const mq = new AmqpAdapter({ createChannel: refuse, createConfirmChannel: refuse });
      const error = await failure(mq.listen('any', noop, { manager: tm }));
      expect([error.cause, messagesOf(reported)]).to.eql([boom, ['boom']]);
    });

    it("but not while the queue's node is down, which a proxy plays", async () => {
      const actor = await startAmqpProxy(new URL(broker().url).host);
      const { mq, tm, witness, input, start, reported } = await setUp({ via: actor.address });
      await witness.fill(input, ['a']);
      actor.refuses = (name) =>
        name === input && reported.length < 2
          ? [404, `NOT_FOUND - home node 'rabbit@b' of durable queue '${input}' is down or inaccessible`]
          : undefined;
      const { seen } = start(mq.listen(input, noop, { manager: tm }));
      await until('it is handled', () => seen.length > 0);
      expect(messagesOf(reported).map((message) => message.includes('is down'))).to.eql([true, true]);
    });
  });
});
