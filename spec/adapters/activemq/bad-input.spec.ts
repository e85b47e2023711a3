import { expect } from 'chai';
import { noop } from 'rxjs';
import { ActiveMqAdapter } from '../../../lib/adapters/activemq';

/** Nothing here is subscribed, so nothing connects. */
const url = 'tcp://127.0.0.1:1';
const mq = new ActiveMqAdapter({ url });

function refuses(what: string, call: () => unknown, text: string) {
  it(`refuses ${what}`, () =>
    expect(call).to.throw(TypeError, text).and.have.property('message').not.match(/4711/));
}

describe('new ActiveMqAdapter()', () => {
  const make = (options) => () => new ActiveMqAdapter(options);
  refuses('no options', make(undefined), '"url"');
  refuses('a URL of another protocol', make({ url: 'amqp://host' }), "'tcp://host:port'");
  refuses('a failover URL', make({ url: 'failover:(tcp://a:1,tcp://b:1)' }), "'tcp://host:port'");
  refuses('a login in the URL, without showing it', make({ url: 'tcp://me:4711@host:1' }), 'no login');
  refuses('parameters in the URL', make({ url: `${url}?jms.password=4711` }), 'no login or parameters');
  refuses('a password that is no string, without showing it', make({ url, password: 4711 }), '"password"');
  refuses('TLS options with a URL that is not encrypted', make({ url, tls: {} }), 'Use ssl://');
  const secure = (tls) => make({ url: 'ssl://127.0.0.1:1', tls });
  refuses('a TLS key that is the name of a file', secure({ key: '4711.pem' }), '"tls"');
  refuses(
    'a passphrase that is no string, without showing it',
    secure({ key: 'k', passphrase: 4711 }),
    '"tls"',
  );
  refuses('a tiny maxFrameSize', make({ url, maxFrameSize: 10 }), 'from 4 KiB');
  refuses('an unknown option', make({ url, user: 'me' }), 'Unknown key "user"');
});

describe("ActiveMqAdapter's send()", () => {
  const send = (options) => () => mq.send('q', '', options);
  for (const name of [
    '',
    'topic://',
    'a,b',
    'a?consumer.exclusive=true',
    ' a',
    'topics://a',
    'a.*',
    'a.>',
    7,
  ])
    refuses(
      `the destination ${JSON.stringify(name)}`,
      () => mq.send(name as string, ''),
      'destination of send()',
    );
  refuses('a body that is an object', () => mq.send('q', {} as string), 'a string or bytes');
  refuses('a priority of 10', send({ priority: 10 }), 'from 0 to 9');
  refuses('a timeToLive of 0', send({ timeToLive: 0 }), 'above 0');
  refuses('a header of more than 65535 bytes', send({ correlationId: '€'.repeat(22_000) }), '65535 bytes');
  refuses('properties in a Map, which would be lost', send({ properties: new Map() }), 'a plain object');
  refuses('a property with no name', send({ properties: { '': 1 } }), 'a name');
  for (const [what, value] of Object.entries({
    'a Date': new Date(),
    'a function': noop,
    'a bigint of 65 bits': 2n ** 63n,
    'a byte of 128': { type: 'byte', value: 128 },
    'an int with a fraction': { type: 'int', value: 0.5 },
    'a long that has lost digits': { type: 'long', value: 2 ** 53 },
    'too large for a float': { type: 'float', value: 1e39 },
  }))
    refuses(`a property that is ${what}`, send({ properties: { p: value } }), 'Invalid property "p"');
});

describe("ActiveMqAdapter's listen()", () => {
  const listen = (source: string, options?) => () => mq.listen(source, noop, options);
  refuses('a temporary queue', listen('temp-queue://a'), 'not temporary');
  refuses(
    'a prefetch below its concurrency',
    listen('q', { concurrency: 4, prefetch: 2 }),
    'at least "concurrency"',
  );
  refuses('a topic for dead letters', listen('q', { deadLetterQueue: 'topic://t' }), '"deadLetterQueue"');
  for (const source of ['ActiveMQ.DLQ', 'ActiveMQ.*', '>'])
    refuses(`to read its own dead letters through ${source}`, listen(source), 'does not read');

  it('accepts a pattern that leaves its dead letters out', () => {
    for (const source of ['*', 'orders.>', 'ActiveMQ.DLQ.*', 'topic://>'])
      expect(listen(source)).not.to.throw();
  });
});
