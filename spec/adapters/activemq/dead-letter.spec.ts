import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import { WireFormatError } from '../../../lib/adapters/activemq';
import { settingsOf } from '../../../lib/adapters/activemq/activemq-options';
import { BrokerConnection } from '../../../lib/adapters/activemq/broker-connection';
import { outgoingMessage } from '../../../lib/adapters/activemq/outgoing-message';
import { activemq, describeActivemq, java } from '../../support/activemq';
import { boom$, deferred, values } from '../../support/observe';
import { until } from '../../support/server';
import { setUp, texts } from './fixture';

describeActivemq('A message that ActiveMqAdapter cannot handle', () => {
  it("goes to ActiveMQ.DLQ after its last attempt, with the cause and its properties' types", async () => {
    const { input, listen, reported } = setUp();
    const properties = { n: ['Short', '7'] } as const;
    const [id] = await java().send(input, [{ text: 'a', properties, correlationId: 'c', priority: 8 }]);
    const listener = listen(() => boom$, { maxAttempts: 2, deadLetterQueue: undefined });
    const letter = await java().receive('ActiveMQ.DLQ', `originalMessageId = '${id}'`);
    await listener.stop();
    expect(letter).to.include({ text: 'a', correlationId: 'c', priority: 8 });
    expect(letter.properties).to.deep.include({
      ...properties,
      dlqDeliveryFailureCause: ['String', 'Error: "boom"'],
      dlqDeliveryAttempts: ['Integer', '2'],
    });
    expect(reported.splice(0)).to.have.length(2);
    expect(await texts(input)).to.eql([]);
  });

  for (const kind of ['object', 'map', 'stream'] as const) {
    it(`is kept unread if it is of the kind "${kind}", even if it was not persistent and would expire`, async () => {
      const { input, dead, listen, reported } = setUp();
      const odd = { kind, text: 'inside', persistent: false, timeToLive: 600_000, compressed: true };
      await java().send(input, [odd, 'next']);
      const listener = listen(() => undefined);
      const letter = await java().receive(dead);
      await listener.handled(1);
      await listener.stop();
      expect(letter).to.include({ kind, text: 'inside', persistent: true, expiration: 0 });
      expect(letter.properties.dlqDeliveryFailureCause[1]).to.match(
        new RegExp(`${kind}Message is not decoded`, 'i'),
      );
      expect(letter.properties.originalDeliveryMode).to.eql(['String', 'NON_PERSISTENT']);
      expect(listener.seen.map(({ body }) => body)).to.eql(['next']);
      expect(reported.splice(0).map(({ error }) => error.constructor)).to.eql([WireFormatError]);
      expect(await texts(input)).to.eql([]);
    });
  }

  it('is kept unread if its compressed body expands beyond maxFrameSize', async () => {
    const { input, dead, listen, reported } = setUp({ maxFrameSize: 8192 });
    const text = 'x'.repeat(100_000);
    await java().send(input, [{ text, compressed: true }]);
    listen(() => undefined);
    expect((await java().receive(dead)).text).to.equal(text);
    expect(reported.splice(0)[0].error.message).to.include('expands beyond maxFrameSize, which is 8192');
  });

  for (const field of ['content', 'properties']) {
    it(`is dead-lettered with a cause that can be read if its ${field} field is malformed`, async () => {
      const { input, dead, listen, reported } = setUp();
      const connection = await BrokerConnection.open(settingsOf({ url: activemq().url }));
      const { record } = outgoingMessage(input, 'a', {});
      const message = {
        record: { ...record, [field]: Buffer.from([0, 0, 0, 1, 0xff]) },
        timeToLive: undefined,
      };
      const terms = { sizeLimit: Infinity, confirmsEach: true };
      await connection.request(connection.sendCommand(message, undefined, terms));
      await connection.close();
      const listener = listen(() => undefined);
      const selector = "dlqDeliveryFailureCause like 'WireFormatError%'";
      const reader = listen(() => undefined, { source: dead, selector, deadLetterQueue: `${dead}.again` });
      // A malformed body stays malformed, so the reader of the copy can only report it in turn.
      await (field === 'content' ? until('it is read', () => reported.length === 2) : reader.handled(1));
      await Promise.all([listener.stop(), reader.stop()]);
      for (const { error } of reported.splice(0)) expect(error).to.be.instanceOf(WireFormatError);
      if (field === 'properties')
        expect(reader.seen[0].properties.originalProperties).to.eql(message.record[field]);
      expect(await texts(input)).to.eql([]);
    });
  }

  it('stays in its queue and ends the listener if its frame is larger than maxFrameSize', async () => {
    const { input, listen } = setUp({ maxFrameSize: 8192 });
    await java().send(input, ['x'.repeat(10_000)]);
    const { error } = await listen(() => undefined).ended;
    expect(error).to.be.instanceOf(WireFormatError);
    expect(error.message).to.include('larger than maxFrameSize, which is 8192');
    expect((await java().receive(input)).text).to.have.length(10_000);
  });

  it('is left to the broker if it has expired by its turn', async () => {
    const { mq, input, listen, reported } = setUp();
    await java().send(input, ['first']);
    const [started, gate] = [deferred(), deferred()];
    const listener = listen(() => (started.resolve(), gate.promise));
    await started.promise;
    await values(mq.send(input, 'stale', { timeToLive: 300, correlationId: input }));
    await values(mq.send(input, 'last'));
    // Two waits, so that the second starts after the message has arrived even if this process stalls in the first.
    await sleep(500);
    await sleep(500);
    gate.resolve();
    expect((await java().receive('ActiveMQ.DLQ', `JMSCorrelationID = '${input}'`)).text).to.equal('stale');
    await listener.handled(2);
    expect(listener.seen.map(({ body }) => body)).to.eql(['first', 'last']);
    // On a slow machine the broker finds it expired first, and then nothing is reported.
    for (const { error } of reported.splice(0)) expect(error.message).to.include('expired');
  });
});
