import { expect } from 'chai';
import { catchError, concat, concatMap, delay, EMPTY, from, mergeMap, type Observable, retry } from 'rxjs';
import { Transactional, transactional } from '../../../lib';
import type { Delivery } from '../../../lib/adapters/amqp';
import { boom, boom$, step, swallow, value } from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { setUp, text } from './fixture';

const BODIES = ['a', 'b', 'c', 'd', 'e', 'f'];
const FAILING = ['a', 'c', 'd', 'f'];

describeRabbitmq('a transaction that fails before ack() is subscribed', () => {
  const STYLES = {
    'transactional()': (tm, work$, delivery) => concat(work$, delivery.ack()).pipe(transactional(tm)),
    'run()': (tm, work$, delivery) =>
      from(
        tm.run(async () => {
          await value(work$);
          await value(delivery.ack());
        }),
      ),
    '@Transactional': (tm, work$, delivery) => {
      const descriptor = { value: () => concat(work$, delivery.ack()) };
      return (Transactional(tm)({}, 'handle', descriptor) ?? descriptor).value();
    },
  };
  const OPERATORS = {
    mergeMap: (handle) => mergeMap(handle),
    'mergeMap with a limit': (handle) => mergeMap(handle, 2),
    concatMap: (handle) => concatMap(handle),
    'mergeMap after a delay': (handle) => (source: Observable<Delivery>) =>
      source.pipe(delay(1), mergeMap(handle)),
  };

  for (const [style, inTransaction] of Object.entries(STYLES)) {
    for (const [name, operator] of Object.entries(OPERATORS)) {
      it(`brings its own delivery again, and no other, with ${name} and ${style}`, async () => {
        const { mq, tm, witness, input, output, start, left } = await setUp();
        await witness.fill(input, BODIES);
        const attempts: string[] = [];
        const handle = (delivery: Delivery) => {
          const body = text(delivery);
          attempts.push(body + delivery.attempt);
          const fails = FAILING.includes(body) && delivery.attempt === 1;
          const work$ = concat(mq.sendToQueue(output, body), fails ? boom$ : EMPTY);
          return inTransaction(tm, work$, delivery).pipe(swallow);
        };
        start(mq.consume(input, { retryDelay: 0 }).pipe(operator(handle)));
        await witness.untilDepth(output, BODIES.length);
        await tm.drain();
        expect(attempts).to.have.members([
          ...BODIES.map((body) => `${body}1`),
          ...FAILING.map((body) => `${body}2`),
        ]);
        expect(await witness.texts(output)).to.have.members(BODIES);
        expect(await left()).to.eql([]);
      });
    }
  }

  it('keeps the delivery through the attempts of the retry option', async () => {
    const { mq, tm, witness, input, output, start, left } = await setUp();
    await witness.fill(input, ['a']);
    const handle = (delivery: Delivery) =>
      tm.execute(
        (tx) =>
          concat(
            delivery.ack(),
            tx.attempt < 3 ? boom$ : mq.sendToQueue(output, `${delivery.attempt}/${tx.attempt}`),
          ),
        { retry: { count: 2, delay: 20, when: () => true } },
      );
    start(mq.consume(input, { retryDelay: 0 }).pipe(mergeMap(handle)));
    await witness.untilDepth(output, 1);
    await tm.drain();
    expect([await witness.texts(output), await left()]).to.eql([['1/3'], []]);
  });

  for (const [how, end] of Object.entries({
    'setRollbackOnly()': (tm) => tm.execute((tx) => step(() => tx.setRollbackOnly())),
    'a noRollbackFor error': (tm) => boom$.pipe(transactional(tm, { noRollbackFor: [Error] })),
    'a refused propagation': (tm) => EMPTY.pipe(transactional(tm, { propagation: 'MANDATORY' })),
  })) {
    it(`counts ${how} as a failure`, async () => {
      const { mq, tm, witness, input, dead, start } = await setUp();
      await witness.fill(input, ['a']);
      start(mq.consume(input, { maxAttempts: 1 }).pipe(mergeMap(() => end(tm).pipe(swallow))));
      await witness.untilDepth(dead, 1);
      expect(await witness.texts(dead)).to.eql(['a']);
    });
  }

  it('blames no waiting delivery for a scope inside it', async () => {
    const { mq, tm, witness, input, output, dead, start, left } = await setUp();
    await witness.fill(input, BODIES);
    const aside$ = boom$.pipe(transactional(tm, { propagation: 'REQUIRES_NEW' }), swallow);
    const handle = (delivery: Delivery) =>
      concat(aside$, mq.sendToQueue(output, delivery.content), delivery.ack()).pipe(transactional(tm));
    start(mq.consume(input, { maxAttempts: 1 }).pipe(concatMap(handle)));
    await witness.untilDepth(output, BODIES.length);
    await tm.drain();
    expect([await witness.texts(dead), await left()]).to.eql([[], []]);
  });

  it('lets the handler of its error reject the delivery', async () => {
    const { mq, tm, witness, input, dead, start } = await setUp();
    await witness.fill(input, ['a']);
    const handle = (delivery: Delivery) =>
      concat(boom$, delivery.ack()).pipe(
        transactional(tm),
        catchError(() => delivery.reject()),
      );
    start(mq.consume(input, { retryDelay: 0 }).pipe(mergeMap(handle)));
    await witness.untilDepth(dead, 1);
    const [{ properties }] = await witness.drain(dead);
    expect(properties.headers).to.include({ 'x-rxtx-reason': 'rejected', 'x-rxtx-attempts': 1 });
  });

  it('counts against its own message alone when its error ends the chain', async () => {
    const { mq, tm, witness, input, output, dead, start } = await setUp();
    await witness.fill(input, ['poison', 'a', 'b']);
    const handle = (delivery: Delivery) =>
      concat(
        text(delivery) === 'poison' ? boom$ : mq.sendToQueue(output, delivery.content),
        delivery.ack(),
      ).pipe(transactional(tm));
    start(mq.consume(input, { maxAttempts: 2, retryDelay: 0 }).pipe(concatMap(handle), retry()));
    await Promise.all([witness.untilDepth(dead, 1), witness.untilDepth(output, 2)]);
    expect(await witness.texts(dead)).to.eql(['poison']);
    expect(await witness.texts(output)).to.have.members(['a', 'b']);
  });

  it('is not needed to dead-letter a message on which the handler throws at once', async () => {
    const { mq, witness, input, dead, start } = await setUp();
    await witness.fill(input, ['poison']);
    const handle = () => {
      throw boom;
    };
    start(mq.consume(input, { maxAttempts: 1 }).pipe(mergeMap(handle), retry()));
    await witness.untilDepth(dead, 1);
    expect(await witness.texts(dead)).to.eql(['poison']);
  });
});
