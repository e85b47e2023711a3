import { readFileSync } from 'node:fs';
import { connect as connectWithCallback } from 'amqplib/callback_api';
import { expect } from 'chai';
import { firstValueFrom } from 'rxjs';
import { TransactionError } from '../../../lib';
import * as amqp from '../../../lib/adapters/amqp';
import { value } from '../../support/observe';
import { broker, describeRabbitmq } from '../../support/rabbitmq';
import { setUp } from './fixture';

const SECRET = 'card 4111';

describeRabbitmq('the input of AmqpAdapter', () => {
  it('is a connection of the promise API, and known options', async () => {
    const { connection, witness } = await setUp();
    const callbacks = await new Promise<{ close(done): void }>((resolve) =>
      connectWithCallback(broker().url, (_, opened) => resolve(opened)),
    );
    await new Promise((resolve) => callbacks.close(resolve));
    for (const wrong of [undefined, broker().url, Promise.resolve(connection), witness.channel, callbacks]) {
      expect(() => new amqp.AmqpAdapter(wrong as never))
        .to.throw(TypeError, "what connect() from 'amqplib' resolves with")
        .with.property('message')
        .that.does.not.include('throwaway');
    }
    expect(() => new amqp.AmqpAdapter(connection, { timeout: 1 } as never)).to.throw(
      'Valid keys: replyTimeout',
    );
  });

  it('is checked when consume() is called', async () => {
    const { mq } = await setUp();
    expect(() => mq.consume('')).to.throw(TypeError, "a queue's name");
    expect(() => mq.consume('amq.gen-1')).to.throw(TypeError, '"deadLetterQueue"');
    const wrong = {
      prefetch: 0,
      maxAttempts: 0,
      retryDelay: -1,
      ackTimeout: 0,
      deadLetterQueue: 'q',
      noAck: true,
    };
    for (const [key, given] of Object.entries(wrong)) {
      expect(() => mq.consume('q', { [key]: given })).to.throw(TypeError, `"${key}"`);
    }
  });

  it('is checked when publish() is called, with no part of the message in the error', async () => {
    const { mq } = await setUp();
    const circular: Record<string, unknown> = {};
    circular.self = circular;
    const withOptions = (options) => () => mq.publish('', 'q', SECRET, options);
    for (const [call, cause] of [
      [() => mq.publish(undefined, 'q', SECRET), 'exchange'],
      [() => mq.publish('', SECRET.repeat(40), ''), 'routing key'],
      [() => mq.publish('', 'q', { SECRET } as never), 'content'],
      [() => mq.publish('', 'q', '', SECRET as never), 'publish options'],
      [withOptions({ persistant: true }), 'Unknown key "persistant"'],
      [withOptions({ messageId: SECRET.repeat(40) }), '"messageId"'],
      [withOptions({ expiration: SECRET }), '"expiration"'],
      [withOptions({ priority: 256 }), '"priority"'],
      [withOptions({ timestamp: 1.5 }), '"timestamp"'],
      [withOptions({ headers: new Map() }), 'a plain object'],
      [withOptions({ headers: { at: new Date() } }), '"at" is not a string'],
      [withOptions({ headers: { amount: NaN } }), '"amount" is not a string'],
      [withOptions({ headers: { CC: SECRET } }), '"CC" must be an array'],
      [withOptions({ headers: { large: SECRET.repeat(8_000) } }), 'more than 65000 bytes'],
      [withOptions({ headers: circular }), 'circular'],
    ] as const) {
      expect(call).to.throw(TypeError, cause).with.property('message').that.does.not.include(SECRET);
    }
  });

  it("may be a delivery's own properties", async () => {
    const { mq, witness, input, output } = await setUp();
    const headers = { at: { '!': 'timestamp', value: 5 }, bytes: Buffer.from('x'), list: [null, true, 1.5] };
    await witness.fill(input, ['a'], {
      headers,
      correlationId: 'c',
      priority: 3,
      expiration: 60_000,
      persistent: true,
    });
    const { content, properties } = await firstValueFrom(mq.consume(input));
    await value(mq.sendToQueue(output, content, properties));
    expect((await witness.drain(output))[0].properties).to.eql(properties);
  });

  it('can lead to errors that each have a heading in the docs', () => {
    const errors = Object.values(amqp).filter((type) => type.prototype instanceof TransactionError);
    const codes = errors.map((type) => Reflect.construct(type, ['']).code);
    expect(codes).to.have.members(['CONSUMER_LOST', 'PARTIAL_COMMIT', 'PUBLISH_REFUSED', 'STALE_DELIVERY']);
    for (const code of codes) expect(readFileSync('docs/errors.md', 'utf8')).to.include(`## ${code}\n`);
  });
});
