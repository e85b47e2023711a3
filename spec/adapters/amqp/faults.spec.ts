import { expect } from 'chai';
import { concat, from, interval, mergeMap, retry } from 'rxjs';
import { transactional } from '../../../lib';
import { confirmedPublisher, type Delivery } from '../../../lib/adapters/amqp';
import { afterSpec } from '../../support/clean-up';
import { deferred, failure, step, swallow, value } from '../../support/observe';
import { broker, describeRabbitmq } from '../../support/rabbitmq';
import { dial, FAULTS, listen } from '../../support/relay';
import { until } from '../../support/server';
import { COMMIT, setUp, startWitness, text } from './fixture';

describeRabbitmq('AmqpAdapter under faults', () => {
  for (const fault of FAULTS) {
    const arrives = fault.endsWith('reply');
    const replyTimeout = fault.startsWith('stall') ? 1_000 : undefined;

    it(`says that the outcome is unknown after "${fault}" at the commit, and does not retry`, async () => {
      const { mq, tm, witness, proxy, input, output, receive } = await setUp({ replyTimeout });
      await witness.fill(input, ['in']);
      const delivery = await receive(input);
      void proxy.on(COMMIT, fault);
      const work$ = concat(delivery.ack(), mq.sendToQueue(output, 'out'));
      const error = await failure(work$.pipe(transactional(tm, { retry: { count: 3, when: () => true } })));
      expect(error.code).to.equal('COMMIT_OUTCOME_UNKNOWN');
      expect(await witness.texts(output)).to.eql(arrives ? ['out'] : []);
      if (!replyTimeout) await witness.untilDepth(input, arrives ? 0 : 1);
    });

    it(`says so too after "${fault}" at a publish outside a transaction`, async () => {
      const { mq, witness, proxy, output } = await setUp({ replyTimeout });
      void proxy.on('the body', fault);
      expect((await failure(mq.sendToQueue(output, 'the body'))).code).to.equal('COMMIT_OUTCOME_UNKNOWN');
      expect(await witness.depth(output)).to.equal(arrives ? 1 : 0);
    });
  }

  it('never acknowledges a delivery of a lost channel on the next one', async () => {
    const { mq, tm, witness, proxy, input, output, start, left } = await setUp({ recovery: true });
    await witness.fill(input, ['a', 'b']);
    const { seen } = start(mq.consume(input).pipe(retry({ delay: 1 })));
    await until('both have come', () => seen.length === 2);
    const [claimed, resume] = [deferred(), deferred()];
    const open = tm.run(async () => {
      await value(concat(seen[0].ack(), mq.sendToQueue(output, 'x')));
      claimed.resolve();
      await resume.promise;
    });
    await claimed.promise;

    void proxy.on('cut here', 'cut');
    await failure(mq.sendToQueue(output, 'cut here'));
    await until('both have come again', () => seen.length === 4);
    expect(seen[2].fields.deliveryTag).to.equal(seen[0].fields.deliveryTag);
    resume.resolve();
    expect((await failure(open)).code).to.equal('UNEXPECTED_ROLLBACK');
    expect((await failure(seen[1].ack())).code).to.equal('STALE_DELIVERY');
    expect([await witness.texts(output), await left()]).to.eql([[], ['a', 'b']]);
  });

  it('dead-letters a message whose transaction makes the broker close the channel every time', async () => {
    const { mq, tm, witness, input, dead, start } = await setUp();
    const internal = await witness.exchange('direct', { internal: true });
    await witness.fill(input, ['a']);
    const attempts: number[] = [];
    const handle = (delivery: Delivery) => {
      attempts.push(delivery.attempt);
      return concat(delivery.ack(), mq.publish(internal, '', 'x')).pipe(transactional(tm), swallow);
    };
    start(mq.consume(input, { maxAttempts: 2 }).pipe(mergeMap(handle), retry()));
    await witness.untilDepth(dead, 1);
    expect(attempts).to.eql([1, 2]);
  });

  it('does not keep a message waiting for ever behind a flow of others that look like it', async () => {
    // With answers this late, one of the flow is always unconfirmed.
    const via = await listen((client, track) => {
      const server = client.pipe(dial(new URL(broker().url).host, client, track));
      server.on('data', (chunk) => setTimeout(() => client.write(chunk), 50));
    });
    const { mq, witness, output, start } = await setUp({ via, replyTimeout: 1_000 });
    const send = (correlationId: string) => mq.sendToQueue(output, 'ok', { correlationId });
    const flow = start(interval(5).pipe(mergeMap(() => send('usual'))));
    await until('they flow', () => flow.seen.length > 0);
    expect((await failure(send('rare'))).code).to.equal('CANNOT_CREATE_TRANSACTION');
    flow.unsubscribe();
    expect((await witness.drain(output)).map(({ properties }) => properties.correlationId)).not.to.include(
      'rare',
    );
  });

  it('fails at once on a connection that is closed', async () => {
    const { mq, tm, connection, output } = await setUp();
    await value(mq.sendToQueue(output, 'a'));
    await connection.close();
    expect((await failure(mq.sendToQueue(output, 'b').pipe(transactional(tm)))).name).to.equal(
      'IllegalOperationError',
    );
    expect((await failure(mq.consume(output))).code).to.equal('CONSUMER_LOST');
  });

  it('gives up under a memory alarm, says what was sent, and works again after it', async () => {
    const { mq, tm, witness, output } = await setUp({ replyTimeout: 1_000 });
    const send = (body: string) => mq.sendToQueue(output, body).pipe(transactional(tm));
    await value(send('before'));
    afterSpec('data', () => broker().setAlarm(false));
    await broker().setAlarm(true);
    const errors = await Promise.all([failure(send('sent')), failure(send('unsent'))]);
    expect(errors.map(({ code }) => code)).to.eql(['COMMIT_OUTCOME_UNKNOWN', 'CANNOT_CREATE_TRANSACTION']);
    await broker().setAlarm(false);
    await value(send('after'));
    expect((await witness.texts(output)).filter((body) => body !== 'sent')).to.eql(['before', 'after']);
  });

  it('keeps what was committed through a crash of the broker, and goes on after it', async function () {
    this.timeout(120_000);
    const { mq, tm, witness, connection, input, output, start } = await setUp({ recovery: true });
    const relay = confirmedPublisher(connection, { exchange: '' });
    const message = { id: '1', topic: output, key: undefined, headers: {} };
    await relay({ ...message, payload: 1 });
    await value(mq.sendToQueue(output, 'committed').pipe(transactional(tm)));
    await witness.fill(input, ['in'], { persistent: true });

    const [working, crashed] = [deferred(), deferred()];
    const handle = (delivery: Delivery) =>
      concat(
        delivery.ack(),
        mq.sendToQueue(output, `from ${text(delivery)}`),
        step(working.resolve),
        from(crashed.promise),
      ).pipe(transactional(tm));
    const { seen } = start(mq.consume(input).pipe(mergeMap(handle), retry({ delay: 20 })));
    await working.promise;
    await broker().restart();
    crashed.resolve();

    await until('the delivery is handled', () => seen.length > 0);
    await relay({ ...message, payload: 2 });
    expect(await (await startWitness()).texts(output)).to.eql(['1', 'committed', 'from in', '2']);
  });
});
