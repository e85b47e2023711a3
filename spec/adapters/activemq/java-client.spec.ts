import { expect } from 'chai';
import { concat, firstValueFrom, take } from 'rxjs';
import { describeActivemq, freshQueue, java } from '../../support/activemq';
import { value, values, watch } from '../../support/observe';
import { until } from '../../support/server';
import { setUp as setUpAdapter } from './fixture';

const TEXTS = [
  '',
  'plain',
  'Grüße, Привет, 你好',
  '😀 𝒳 \u{10ffff}',
  'a\0b',
  '\ufeff\uffff',
  'é😀\0'.repeat(30_000),
];
const EVERY_BYTE = Buffer.from(Array.from({ length: 256 }, (_, index) => index));
const BYTES = [Buffer.alloc(0), EVERY_BYTE, Buffer.alloc(200_000, EVERY_BYTE)];

/** Each as Java has it, as `send()` takes it, and as `listen()` gives it if that differs. */
const PROPERTIES = {
  yes: [['Boolean', 'true'], true],
  no: [['Boolean', 'false'], false],
  byte: [['Byte', '-128'], { type: 'byte', value: -128 }, -128],
  short: [['Short', '-32768'], { type: 'short', value: -32_768 }, -32_768],
  int: [['Integer', '2147483647'], 2_147_483_647],
  beyondInt: [['Long', '2147483648'], 2_147_483_648, 2_147_483_648n],
  long: [['Long', '-9223372036854775808'], -(2n ** 63n)],
  float: [['Float', '1.5'], { type: 'float', value: 1.5 }, 1.5],
  double: [['Double', '0.1'], 0.1],
  wholeDouble: [['Double', '2.0'], { type: 'double', value: 2 }, 2],
  nothing: [['null', 'null'], null],
  empty: [['String', ''], ''],
  größe: [['String', 'é你😀\0'], 'é你😀\0'],
  large: [['String', 'é😀'.repeat(20_000)], 'é😀'.repeat(20_000)],
} as const;

const eachProperty = (pick: (forms: readonly unknown[]) => unknown) =>
  Object.fromEntries(Object.entries(PROPERTIES).map(([name, forms]) => [name, pick(forms)])) as never;

function setUp() {
  const { mq, tm: manager, reported, input: queue } = setUpAdapter();
  const listen = (handler: (message) => unknown = () => undefined, options = {}) =>
    mq.listen(queue, handler, { manager, ...options });
  const bodies = async (count: number) => (await values(listen().pipe(take(count)))).map(({ body }) => body);
  return { mq, manager, reported, queue, listen, bodies };
}

describeActivemq("ActiveMqAdapter and the broker's own Java client", () => {
  describe('from Java', () => {
    for (const compressed of [false, true]) {
      it(`text arrives unchanged${compressed ? ', when it is compressed' : ''}`, async () => {
        const { queue, bodies } = setUp();
        await java().send(
          queue,
          TEXTS.map((text) => ({ text, compressed })),
        );
        expect(await bodies(TEXTS.length)).to.eql(TEXTS);
      });

      it(`bytes arrive unchanged${compressed ? ', when they are compressed' : ''}`, async () => {
        const { queue, bodies } = setUp();
        await java().send(
          queue,
          BYTES.map((bytes) => ({ bytes: bytes.toString('hex'), compressed })),
        );
        expect(await bodies(BYTES.length)).to.eql(BYTES);
      });
    }

    it('a null text and a message with no body arrive empty', async () => {
      const { queue, bodies } = setUp();
      await java().send(queue, [{ text: null }, { kind: '' }]);
      expect(await bodies(2)).to.eql(['', Buffer.alloc(0)]);
    });

    it("each type of property arrives, and so do ActiveMQ's own", async () => {
      const { queue, listen } = setUp();
      const own = { char: ['Character', 'é'], list: ['List', 'x'], map: ['Map', 'y'] } as const;
      await java().send(queue, [
        { text: '', properties: { ...(eachProperty(([form]) => form) as object), ...own } },
      ]);
      expect((await firstValueFrom(listen())).properties).to.eql({
        ...(eachProperty((forms) => forms.at(-1)) as object),
        char: 'é',
        list: ['x'],
        map: { text: 'y' },
      });
    });

    it('the id, correlation id, reply-to, priority, delivery mode and expiry arrive', async () => {
      const { queue, listen } = setUp();
      const headers = { correlationId: 'é😀\0', replyTo: 'topic://änswers', priority: 9, persistent: false };
      const before = Date.now();
      const [id] = await java().send(queue, [{ text: '', ...headers, timeToLive: 600_000 }]);
      const message = await firstValueFrom(listen());
      expect(message).to.include({ id, ...headers, expiration: message.timestamp + 600_000 });
      expect(message.timestamp).to.be.within(before, Date.now());
    });

    it('a request is answered at its reply-to, with its id as the correlation id', async () => {
      const { mq, queue, listen } = setUp();
      const answers = freshQueue('änswers');
      const [correlationId] = await java().send(queue, [{ text: 'ping', replyTo: answers }]);
      await firstValueFrom(listen(({ id, replyTo }) => mq.send(replyTo, 'pong', { correlationId: id })));
      expect(await java().receive(answers)).to.include({ text: 'pong', correlationId });
    });

    for (const [kind, name] of Object.entries({
      object: 'ObjectMessage',
      map: 'MapMessage',
      stream: 'StreamMessage',
    })) {
      it(`its ${name} is dead-lettered whole and with the cause, and the next message is handled`, async () => {
        const { manager, reported, queue, listen } = setUp();
        const [deadLetterQueue, handled] = [freshQueue(), []];
        const message = {
          kind: kind as never,
          text: 'é你',
          correlationId: 'c',
          properties: { n: ['Short', '7'] as const },
        };
        await java().send(queue, [message, { ...message, persistent: false, compressed: true }, 'next']);
        const { unsubscribe } = watch(listen(({ body }) => void handled.push(body), { deadLetterQueue }));
        await until('all three have come', () => handled.length + reported.length === 3);
        unsubscribe();
        await manager.drain();

        const letters = await java().drain(deadLetterQueue);
        expect(letters).to.have.length(2);
        for (const letter of letters) {
          expect(letter).to.include({ kind, text: 'é你', correlationId: 'c' });
          expect(letter.properties.n).to.eql(['Short', '7']);
          expect(letter.properties.dlqDeliveryFailureCause[1]).to.include(name);
        }
        expect(handled).to.eql(['next']);
        expect(await java().drain(queue)).to.eql([]);
        expect(reported.splice(0).map(({ error }) => error.code)).to.eql(['WIRE_FORMAT', 'WIRE_FORMAT']);
      });
    }
  });

  describe('to Java', () => {
    it('a string arrives as a TextMessage, and bytes as a BytesMessage', async () => {
      const { mq, queue } = setUp();
      await values(concat(...[...TEXTS, ...BYTES].map((body) => mq.send(queue, body))));
      const seen = await java().drain(queue);
      expect(seen.map(({ text, bytes }) => text ?? Buffer.from(bytes, 'hex'))).to.eql([...TEXTS, ...BYTES]);
    });

    it('each type of property arrives as that type', async () => {
      const { mq, queue } = setUp();
      await value(mq.send(queue, '', { properties: eachProperty(([, form]) => form) }));
      expect((await java().receive(queue)).properties).to.eql(eachProperty(([form]) => form));
    });

    it("its selectors match on a message's properties", async () => {
      const { mq, queue } = setUp();
      const send = (body: string, city: string, size: number) =>
        mq.send(queue, body, { properties: { city, size } });
      await values(concat(send('no', 'Köln', 3), send('no', 'Bonn', 30), send('yes', 'Köln', 30)));
      expect(await java().receive(queue, "city = 'Köln' AND size > 10")).to.include({ text: 'yes' });
    });

    it('the correlation id, reply-to, priority, delivery mode and expiry arrive', async () => {
      const { mq, queue } = setUp();
      const headers = { correlationId: 'é😀\0', replyTo: 'topic://änswers', priority: 0, persistent: false };
      const before = Date.now();
      await value(mq.send(queue, '', { ...headers, timeToLive: 600_000 }));
      const message = await java().receive(queue);
      expect(message).to.include({ ...headers, expiration: message.timestamp + 600_000 });
      expect(message.timestamp).to.be.within(before, Date.now());
    });

    it('a message with no options has the defaults of JMS', async () => {
      const { mq, queue } = setUp();
      await value(mq.send(queue, ''));
      const defaults = { persistent: true, priority: 4, expiration: 0, correlationId: null, replyTo: null };
      expect(await java().receive(queue)).to.deep.include({ ...defaults, properties: {} });
    });
  });
});
