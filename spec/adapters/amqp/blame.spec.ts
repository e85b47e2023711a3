import { expect } from 'chai';
import {
  bufferCount,
  bufferTime,
  concat,
  concatMap,
  defer,
  EMPTY,
  filter,
  from,
  groupBy,
  mergeMap,
  type Observable,
  NEVER,
  of,
  pipe,
  retry,
  take,
  timeout,
} from 'rxjs';
import { transactional } from '../../../lib';
import type { Delivery } from '../../../lib/adapters/amqp';
import { boom, boom$, hang, swallow, value, values } from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { setUp, text } from './fixture';

describeRabbitmq('the delivery that a failure counts against', () => {
  type Work = (body: string) => Observable<unknown>;
  const STYLES = {
    'transactional()': (tm, work: Work, delivery: Delivery) =>
      concat(work(text(delivery)), delivery.ack()).pipe(transactional(tm)),
    'run()': (tm, work: Work, delivery: Delivery) =>
      from(
        tm.run(async () => {
          await values(work(text(delivery)));
          await value(delivery.ack());
        }),
      ),
  };

  for (const [style, inTransaction] of Object.entries(STYLES)) {
    it(`is not one that waits in another group, with ${style}`, async () => {
      const { mq, tm, witness, input, dead, start } = await setUp();
      await witness.fill(input, ['a slow', 'a innocent', 'b good', 'b poison']);
      const buried$ = from(witness.untilDepth(dead, 1));
      const work: Work = (body) => (body === 'a slow' ? buried$ : body === 'b poison' ? boom$ : EMPTY);
      const handle = (delivery: Delivery) => inTransaction(tm, work, delivery).pipe(swallow);
      start(
        mq.consume(input, { maxAttempts: 1 }).pipe(
          groupBy((delivery) => text(delivery)[0]),
          mergeMap((group) => group.pipe(concatMap(handle))),
        ),
      );
      await value(buried$);
      expect(await witness.texts(dead)).to.eql(['b poison']);
    });

    it(`is not one that was filtered out, with ${style}`, async () => {
      const { mq, tm, witness, input, dead, start } = await setUp();
      await witness.fill(input, ['good', 'skipped', 'poison']);
      const work: Work = (body) => (body === 'poison' ? boom$ : EMPTY);
      start(
        mq.consume(input, { maxAttempts: 1 }).pipe(
          filter((delivery) => text(delivery) !== 'skipped'),
          concatMap((delivery) => inTransaction(tm, work, delivery).pipe(swallow)),
        ),
      );
      await witness.untilDepth(dead, 1);
      expect(await witness.texts(dead)).to.eql(['poison']);
    });
  }

  for (const [name, batches] of Object.entries({
    bufferCount: bufferCount<Delivery>(3),
    bufferTime: pipe(
      bufferTime<Delivery>(20),
      filter((batch) => batch.length > 0),
    ),
  })) {
    it(`is each one of a batch from ${name} that fails ahead of its acknowledgements`, async () => {
      const { mq, tm, witness, input, dead, start } = await setUp();
      await witness.fill(input, ['a', 'b', 'c']);
      const handle = (batch: Delivery[]) =>
        concat(boom$, ...batch.map((delivery) => delivery.ack())).pipe(transactional(tm), swallow);
      start(mq.consume(input, { maxAttempts: 1 }).pipe(batches, concatMap(handle)));
      await witness.untilDepth(dead, 3);
      expect(await witness.texts(dead)).to.have.members(['a', 'b', 'c']);
    });

    it(`is none of a batch from ${name} that the retry option saves`, async () => {
      const { mq, tm, witness, input, output, dead, start, left } = await setUp();
      await witness.fill(input, ['a', 'b', 'c']);
      const handle = (batch: Delivery[]) => {
        let runs = 0;
        const sends = batch.map(({ content }) => mq.sendToQueue(output, content));
        const work$ = defer(() => (runs++ ? concat(...sends) : boom$));
        return concat(...batch.map((delivery) => delivery.ack()), work$).pipe(
          transactional(tm, { retry: { count: 1, delay: 20, when: () => true } }),
        );
      };
      start(mq.consume(input, { maxAttempts: 1 }).pipe(batches, concatMap(handle)));
      await witness.untilDepth(output, 3);
      await tm.drain();
      expect([await witness.texts(dead), await left()]).to.eql([[], []]);
    });
  }

  it('is only the acknowledged one, if a batch has a transaction for each', async () => {
    const { mq, tm, witness, input, dead, start } = await setUp();
    await witness.fill(input, ['poison', 'a', 'b']);
    const handle = (delivery: Delivery) =>
      concat(delivery.ack(), text(delivery) === 'poison' ? boom$ : witness.untilDepth(dead, 1)).pipe(
        transactional(tm),
        swallow,
      );
    const batches$ = mq.consume(input, { maxAttempts: 1 }).pipe(take(3), bufferCount(3));
    await start(batches$.pipe(concatMap((batch) => concat(...batch.map(handle))))).ended;
    expect(await witness.texts(dead)).to.eql(['poison']);
  });

  it('stays with a transaction that takes over after the failure was caught', async () => {
    const { mq, tm, witness, input, output, dead, left } = await setUp();
    await witness.fill(input, ['a']);
    const handle = (delivery: Delivery) =>
      concat(
        boom$.pipe(transactional(tm), swallow),
        concat(witness.depth(input), mq.sendToQueue(output, 'noted'), delivery.ack()).pipe(transactional(tm)),
      );
    await values(mq.consume(input, { maxAttempts: 1 }).pipe(take(1), mergeMap(handle)));
    expect([await witness.texts(output), await witness.texts(dead), await left()]).to.eql([
      ['noted'],
      [],
      [],
    ]);
  });

  const ENDINGS = {
    'an async handler that throws': () =>
      mergeMap(async (delivery: Delivery) => {
        await value(text(delivery) === 'poison' ? boom$ : of(1));
        await value(delivery.ack());
      }),
    "RxJS's timeout()": (tm) =>
      mergeMap((delivery: Delivery) => {
        const isPoison = text(delivery) === 'poison';
        const work$ = concat(delivery.ack(), isPoison ? NEVER : EMPTY).pipe(transactional(tm));
        return isPoison ? work$.pipe(timeout(20)) : work$;
      }),
    'a handler that throws on a delivery from the buffer': (tm) =>
      concatMap((delivery: Delivery) => {
        if (text(delivery) === 'poison') throw boom;
        return delivery.ack().pipe(transactional(tm));
      }),
  };

  for (const [how, operator] of Object.entries(ENDINGS)) {
    it(`is the one over which the chain is ended by ${how}`, async () => {
      const { mq, tm, witness, input, dead, start } = await setUp();
      await witness.fill(input, ['a', 'poison', 'b']);
      start(mq.consume(input, { maxAttempts: 1 }).pipe(operator(tm), retry()));
      await witness.untilDepth(dead, 1);
      expect(await witness.texts(dead)).to.eql(['poison']);
    });
  }

  it('is none if a shutdown stops the consumer and aborts the transaction', async () => {
    const { mq, tm, witness, input, dead, start } = await setUp();
    await witness.fill(input, ['a']);
    const [shutdown, { hang$, reached }] = [new AbortController(), hang()];
    const handle = (delivery: Delivery) =>
      concat(delivery.ack(), hang$).pipe(transactional(tm, { signal: shutdown.signal }), swallow);
    start(mq.consume(input, { maxAttempts: 1 }).pipe(take(1), mergeMap(handle)));
    await reached;
    shutdown.abort();
    await witness.untilDepth(input, 1);
    expect(await witness.depth(dead)).to.equal(0);
  });
});

describeRabbitmq("a delivery's context", () => {
  it('does not keep what follows a manual commit in the transaction', async () => {
    const { mq, tm, witness, input, output, left } = await setUp();
    await witness.fill(input, ['a']);
    const settle$ = mq.consume(input).pipe(
      take(1),
      concatMap((delivery) => delivery.ack()),
      filter(() => false),
    );
    await values(
      tm.getTransaction().pipe(
        concatMap((tx) => concat(settle$, tm.commit(tx))),
        concatMap(() => mq.sendToQueue(output, 'after')),
      ),
    );
    expect([await witness.texts(output), await left()]).to.eql([['after'], []]);
  });
});
