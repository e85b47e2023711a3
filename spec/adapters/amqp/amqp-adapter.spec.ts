import { expect } from 'chai';
import { concat, EMPTY, from, mergeMap, take } from 'rxjs';
import { transactional } from '../../../lib';
import { XaAdapter } from '../../../lib/distributed/xa';
import {
  boom,
  boom$,
  deferred,
  failure,
  hang,
  ids,
  swallow,
  value,
  values,
  watch,
} from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { COMMIT, freshName, FULL, setUp, text } from './fixture';

describeRabbitmq('AmqpAdapter', () => {
  describe('in a transaction', () => {
    it('publishes nothing before the commit, and then everything in order', async () => {
      const { mq, tm, witness, output } = await setUp();
      await tm.run(async () => {
        await value(concat(mq.sendToQueue(output, 'a'), mq.sendToQueue(output, Buffer.from('b'))));
        expect(await witness.depth(output)).to.equal(0);
      });
      const messages = await witness.drain(output);
      expect(messages.map(text)).to.eql(['a', 'b']);
      expect(messages[0].properties.deliveryMode).to.equal(2);
    });

    it('publishes nothing after an error or an unsubscription, not even with the next commit', async () => {
      const { mq, tm, witness, output } = await setUp();
      expect(await failure(concat(mq.sendToQueue(output, 'a'), boom$).pipe(transactional(tm)))).to.equal(
        boom,
      );
      const { hang$, reached } = hang();
      const left = watch(concat(mq.sendToQueue(output, 'b'), hang$).pipe(transactional(tm)));
      await reached;
      left.unsubscribe();
      await value(mq.sendToQueue(output, 'c').pipe(transactional(tm)));
      expect(await witness.texts(output)).to.eql(['c']);
    });

    it('publishes nothing if one publish was only awaited', async () => {
      const { mq, tm, witness, output } = await setUp();
      const work = async () =>
        void [await value(mq.sendToQueue(output, 'a')), await mq.sendToQueue(output, 'b')];
      expect((await failure(tm.run(work))).message).to.include('lastValueFrom');
      expect(await witness.texts(output)).to.eql([]);
    });

    it("never commits a concurrent transaction's publishes or acknowledgements", async () => {
      const { mq, tm, witness, input, output, left } = await setUp();
      await witness.fill(input, ids(60));
      const work = (delivery) =>
        concat(
          delivery.ack(),
          mq.sendToQueue(output, delivery.content),
          Number(text(delivery)) % 2 ? boom$ : EMPTY,
        ).pipe(transactional(tm), swallow);
      await values(mq.consume(input, { prefetch: 60, retryDelay: 60_000 }).pipe(take(60), mergeMap(work)));
      expect((await witness.texts(output)).map(Number)).to.have.members(ids(30).map((n) => n * 2));
      expect((await left()).map(Number)).to.have.members(ids(30).map((n) => n * 2 - 1));
    });

    it('sends nothing for one that is cancelled while it waits behind another commit', async () => {
      const { mq, tm, witness, output, proxy } = await setUp();
      const held = proxy.hold(COMMIT);
      const first = value(mq.sendToQueue(output, 'a').pipe(transactional(tm)));
      const letGo = await held;
      const prepared = deferred();
      const second = watch(
        tm.execute((tx) => (tx.beforeCompletion(prepared.resolve), mq.sendToQueue(output, 'b'))),
      );
      await prepared.promise;
      await witness.depth(output);
      second.unsubscribe();
      letGo();
      await Promise.all([first, tm.drain()]);
      expect(await witness.texts(output)).to.eql(['a']);
    });

    it('sends the message as it was when publish() was called', async () => {
      const { mq, tm, witness, output } = await setUp();
      const [content, headers] = [Buffer.from('a'), { nested: { list: [1] } }];
      await tm.run(async () => {
        await value(mq.sendToQueue(output, content, { headers }));
        content.fill('z');
        headers.nested.list.push(2);
      });
      const [message] = await witness.drain(output);
      expect([text(message), message.properties.headers]).to.eql(['a', { nested: { list: [1] } }]);
    });

    it('takes back what it has written if amqplib throws half way through', async () => {
      const { mq, tm, witness, output } = await setUp();
      const headers = { typed: { '!': 'int8', value: 1000 } };
      const both$ = concat(mq.sendToQueue(output, 'a'), mq.sendToQueue(output, 'b', { headers }));
      expect(await failure(both$.pipe(transactional(tm)))).to.be.instanceOf(RangeError);
      await value(mq.sendToQueue(output, 'c').pipe(transactional(tm)));
      expect(await witness.texts(output)).to.eql(['c']);
    });

    it('rolls back at a missing exchange or queue, and the consumer goes on', async () => {
      const { mq, tm, witness, input, output, left, receive } = await setUp();
      await witness.fill(input, ['a']);
      const delivery = await receive(input);
      for (const lost$ of [mq.publish(freshName(), 'key', 'x'), mq.sendToQueue(freshName(), 'x')]) {
        const error = await failure(concat(mq.sendToQueue(output, 'x'), lost$).pipe(transactional(tm)));
        expect(error.code).to.equal('PUBLISH_REFUSED');
        expect(error.message).to.match(/RabbitMQ has no (exchange|queue) "spec\./);
      }
      await value(delivery.ack());
      expect([await witness.texts(output), await left()]).to.eql([[], []]);
    });

    it('rolls back if the broker refuses a publish at the commit, and opens another channel', async () => {
      const { mq, tm, witness, output } = await setUp();
      const internal = await witness.exchange('direct', { internal: true });
      const outcomes: string[] = [];
      const refused$ = tm.execute((tx) => {
        tx.afterCompletion((outcome) => outcomes.push(outcome));
        return concat(mq.sendToQueue(output, 'a'), mq.publish(internal, '', 'x'));
      });
      expect((await failure(refused$)).code).to.equal(403);
      await value(mq.sendToQueue(output, 'b').pipe(transactional(tm)));
      expect([outcomes, await witness.texts(output)]).to.eql([['rolled-back'], ['b']]);
    });

    for (const why of ['an unroutable mandatory message', 'a full queue']) {
      it(`reports ${why} as a partial commit, never retries it, and keeps a copy of the delivery`, async () => {
        const { mq, tm, witness, input, output, dead, left, receive } = await setUp();
        const refused$ =
          why === 'a full queue'
            ? mq.sendToQueue(await witness.declare(FULL), 'x')
            : mq.publish(await witness.exchange(), 'nowhere', 'x', { mandatory: true });
        await witness.fill(input, ['in']);
        const delivery = await receive(input);
        const retry = { count: 3, when: () => true };
        const work$ = concat(delivery.ack(), refused$, mq.sendToQueue(output, 'out'));
        const error = await failure(work$.pipe(transactional(tm, { retry })));
        expect(error).to.include({ name: 'PartialCommitError', code: 'PARTIAL_COMMIT' });
        expect(error.message).to.include('The dead-letter queue has a copy');
        const copies = await witness.drain(dead);
        expect(copies.map((copy) => [text(copy), copy.properties.headers['x-rxtx-reason']])).to.eql([
          ['in', 'partial-commit'],
        ]);
        expect([await witness.texts(output), await left()]).to.eql([['out'], []]);
      });
    }

    it('does not let retry around a partial commit run it again', async () => {
      const { mq, tm, witness, output } = await setUp();
      const unroutable$ = mq.publish(await witness.exchange(), '', 'x', { mandatory: true });
      const inner$ = concat(mq.sendToQueue(output, 'a'), unroutable$).pipe(
        transactional(tm, { propagation: 'REQUIRES_NEW' }),
      );
      const error = await failure(inner$.pipe(transactional(tm, { retry: { count: 2, when: () => true } })));
      expect([error.code, await witness.texts(output)]).to.eql(['PARTIAL_COMMIT', ['a']]);
    });

    it('cannot commit after a stale acknowledgement, even if its error is caught', async () => {
      const { mq, tm, witness, input, output, receive } = await setUp();
      await witness.fill(input, ['a']);
      const delivery = await receive(input);
      await value(concat(delivery.ack(), delivery.ack()).pipe(transactional(tm)));
      const again$ = concat(mq.sendToQueue(output, 'x'), delivery.ack().pipe(swallow));
      expect((await failure(again$.pipe(transactional(tm)))).code).to.equal('STALE_DELIVERY');
      expect(await witness.depth(output)).to.equal(0);
    });

    it("refuses to settle two consumers' deliveries together", async () => {
      const { tm, witness, input, output, left, receive } = await setUp();
      await Promise.all([witness.fill(input, ['a']), witness.fill(output, ['b'])]);
      const both = [await receive(input), await receive(output)];
      const error = await failure(concat(...both.map((delivery) => delivery.ack())).pipe(transactional(tm)));
      expect(error.message).to.include('two consumers');
      expect([await left(), await witness.texts(output)]).to.eql([['a'], ['b']]);
    });

    it('refuses a publish under readOnly, an isolation level and a savepoint', async () => {
      const { mq, tm, witness, output } = await setUp();
      const send$ = mq.sendToQueue(output, 'a');
      const nested$ = send$.pipe(transactional(tm, { propagation: 'NESTED' }), transactional(tm));
      expect((await failure(send$.pipe(transactional(tm, { readOnly: true })))).message).to.include(
        'read-only',
      );
      for (const work$ of [nested$, send$.pipe(transactional(tm, { isolation: 'SERIALIZABLE' }))]) {
        expect((await failure(work$)).code).to.equal('UNSUPPORTED_TRANSACTION_OPTION');
      }
      expect(await witness.depth(output)).to.equal(0);
    });
  });

  describe('outside a transaction', () => {
    it('publishes only when subscribed, and completes when the queue has the message', async () => {
      const { mq, witness, output } = await setUp();
      const send$ = mq.sendToQueue(output, 'é', { persistent: false });
      expect(await witness.depth(output)).to.equal(0);
      await values(from(ids(20)).pipe(mergeMap(() => send$)));
      const messages = await witness.drain(output);
      expect(messages.map((message) => [text(message), message.properties.deliveryMode])).to.eql(
        ids(20).map(() => ['é', 1]),
      );
    });

    it('blames a return on the right one of two messages that differ only in their headers', async () => {
      const { mq, witness, output } = await setUp();
      const exchange = await witness.exchange('headers');
      await witness.channel.bindQueue(output, exchange, '', { to: 'here' });
      const send = (to: string) => value(mq.publish(exchange, '', 'a', { mandatory: true, headers: { to } }));
      const results = await Promise.allSettled(['here', 'nowhere', 'here', 'nowhere'].map(send));
      expect(results.map(({ status }) => status)).to.eql(['fulfilled', 'rejected', 'fulfilled', 'rejected']);
      expect(await witness.depth(output)).to.equal(2);
    });

    it("reaches another connection's exclusive queue", async () => {
      const { mq, witness } = await setUp();
      const replies = await witness.declare({ exclusive: true });
      await value(mq.sendToQueue(replies, 'a'));
      expect(await witness.texts(replies)).to.eql(['a']);
    });

    it('is refused with requireTransaction', async () => {
      const { mq, witness, output } = await setUp({ requireTransaction: true });
      expect((await failure(mq.sendToQueue(output, 'a'))).code).to.equal('ILLEGAL_TRANSACTION_STATE');
      expect(await witness.depth(output)).to.equal(0);
    });
  });

  it('is refused as a resource of two-phase commit, with a pointer to the outbox', async () => {
    const { mq } = await setUp();
    expect(() => new XaAdapter({ name: 'spec', resources: { mq }, log: 'mq' })).to.throw(
      /\(RabbitMQ\) cannot prepare.*outbox/,
    );
  });
});
