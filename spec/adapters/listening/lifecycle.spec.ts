import { expect } from 'chai';
import { NEVER, take } from 'rxjs';
import { boom$, deferred, value, values } from '../../support/observe';
import { until } from '../../support/server';
import { describeOnEachBroker } from './brokers';
import { type Broker, setUp } from './fixture';
import { QUORUM_QUEUE } from './rabbitmq';

describeOnEachBroker('a subscription to listen()', (broker) => {
  it('lets a running handler commit after the subscriber has left, and drain() waits for that', async () => {
    const { fill, send, start, state, calls } = await setUp(broker);
    await fill('a', 'b');
    const [reached, resume] = [deferred(), deferred()];
    const { stop, texts } = start(async ({ text }) => {
      reached.resolve();
      await resume.promise;
      await value(send(text));
    });
    await reached.promise;
    const order: string[] = [];
    const drained = stop().then(() => order.push('drained'));
    await fill('c');
    order.push('resumed');
    resume.resolve();
    await drained;
    expect([order, calls, texts()]).to.eql([['resumed', 'drained'], ['a1'], []]);
    expect(await state()).to.eql({ left: ['b', 'c'], sent: ['a'], dead: [] });
  });

  it('handles no more messages than take() asks for', async () => {
    const { tm, fill, send, listen, state } = await setUp(broker);
    await fill('a', 'b', 'c');
    await values(listen(({ text }) => send(text), { manager: tm }).pipe(take(2)));
    await tm.drain();
    expect(await state()).to.eql({ left: ['c'], sent: ['a', 'b'], dead: [] });
  });

  it('handles nothing if it ends before the consumer has started', async () => {
    const { fill, send, start, state, calls } = await setUp(broker);
    await fill('a');
    await start(() => boom$).stop();
    expect(await start(({ text }) => send(text)).stopAfter(1)).to.eql(['a']);
    expect([calls.length, await state()]).to.eql([1, { left: [], sent: ['a'], dead: [] }]);
  });

  it('rolls back the running handler when the connection is lost, and goes on after a reconnection', async () => {
    const { fill, send, cut, start, state, reported } = await setUp(broker);
    await fill('a');
    let first: AbortSignal;
    const listener = start(
      async ({ text }, tx) => {
        await value(send(text));
        if (first) return undefined;
        first = tx.signal;
        return NEVER;
      },
      { maxAttempts: 1 },
    );
    await until('the handler waits', () => first !== undefined);
    await cut();
    await fill('b');
    expect(await listener.stopAfter(2)).to.have.members(['a', 'b']);
    const { sent, ...rest } = await state();
    expect([first.aborted, sent.sort(), rest]).to.eql([true, ['a', 'b'], { left: [], dead: [] }]);
    expect([...new Set(reported.splice(0).map(({ during }) => during.split(' of ')[0]))]).to.eql([
      'the consumer',
    ]);
  });

  for (const [fault, emitted] of [
    ['cut', ['a', 'b']],
    ['drop-reply', ['b']],
  ] as const) {
    it(`leaves an unknown outcome to the broker after "${fault}", so that the work is done once`, async () => {
      const { fill, send, atCommit, start, state, untilReported, takeErrors } = await setUp(broker);
      await fill('a');
      atCommit(fault);
      const listener = start(({ text }) => send(text), { maxAttempts: 1 });
      await untilReported(1);
      await fill('b');
      expect(await listener.stopAfter(emitted.length)).to.have.members([...emitted]);
      expect(takeErrors().map(({ code }) => code)).to.include('COMMIT_OUTCOME_UNKNOWN');
      const { sent, ...rest } = await state();
      expect([sent.sort(), rest]).to.eql([['a', 'b'], { left: [], dead: [] }]);
    });
  }

  if (broker.keepsCount) countingSpecs(broker);
});

QUORUM_QUEUE.describe('a subscription to listen(), on a quorum queue', () => countingSpecs(QUORUM_QUEUE));

function countingSpecs(broker: Broker) {
  it('goes on with the count of attempts that another adapter left', async () => {
    const first = await setUp(broker);
    await first.fill('a');
    const { stop } = first.start(() => (void stop(), boom$));
    await first.untilReported(1);
    await first.tm.drain();
    const second = await setUp(broker, undefined, first.queues);
    await second.start(() => undefined).stopAfter(1);
    expect([first.calls, first.takeErrors().length, second.calls]).to.eql([['a1'], 1, ['a2']]);
  });

  it('dead-letters no message for having waited in many consumers that were stopped', async () => {
    const { tm, fill, listen, state } = await setUp(broker);
    const texts = [...'abcdefg'];
    await fill(...texts);
    const handled: string[] = [];
    while (handled.length < texts.length) {
      const one$ = listen(() => undefined, { manager: tm, maxAttempts: 1, prefetch: 5 }).pipe(take(1));
      handled.push((await value(one$)).text);
      await tm.drain();
    }
    expect([handled.sort(), await state()]).to.eql([texts, { left: [], sent: [], dead: [] }]);
  });

  it('dead-letters a message during which the connection is lost each time, and not one that only waited behind it', async () => {
    const { fill, send, cut, start, state, calls, takeErrors } = await setUp(broker);
    await fill('fatal', 'behind');
    const listener = start(({ text }) => (text === 'fatal' ? NEVER : send(text)), {
      maxAttempts: 3,
      prefetch: 2,
    });
    for (const attempt of [1, 2, 3]) {
      await until('the handler runs', () => calls.length === attempt);
      await cut();
    }
    expect(await listener.stopAfter(1)).to.eql(['behind']);
    expect(calls.slice(0, -1)).to.eql(['fatal1', 'fatal2', 'fatal3']);
    expect(takeErrors().pop().message).to.include('3 deliveries and no acknowledgement');
    expect(await state()).to.eql({ left: [], sent: ['behind'], dead: ['fatal'] });
  });
}
