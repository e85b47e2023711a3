import { expect } from 'chai';
import { concat } from 'rxjs';
import { transactional } from '../../../lib';
import { failure, swallow, value } from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { setUp, text } from './fixture';

const frameMax = 8_192;
const LARGE = { headers: { large: 'x'.repeat(20_000) } };

describeRabbitmq('A message whose headers exceed frame_max', () => {
  it('is refused alone, in a transaction or outside one, and the connection lives', async () => {
    const { mq, tm, witness, output } = await setUp({ frameMax });
    const large = mq.sendToQueue(output, 'large', LARGE);
    const manyKeys = mq.publish('', output, 'large', {
      mandatory: false,
      CC: Array(40).fill('k'.repeat(250)),
    });
    const undone = concat(mq.sendToQueue(output, 'undone'), large).pipe(transactional(tm));
    for (const source of [large, manyKeys, undone]) {
      const error = await failure(source);
      expect(error.code).to.equal('PUBLISH_REFUSED');
      expect(error.message).to.include('frame_max is 8192').and.not.include('xxx');
    }
    await value(concat(large.pipe(swallow), mq.sendToQueue(output, 'kept')).pipe(transactional(tm)));
    expect(await witness.texts(output)).to.eql(['kept']);
  });

  it('is told from one that just fits, to the byte', async () => {
    const { mq, witness, connection, output } = await setUp({ frameMax });
    const numbers = [-129, -128, 127, 128, 2 ** 15, -(2 ** 31), 2 ** 31, 0.5];
    const send = (padding: number) =>
      mq.sendToQueue(output, '', {
        headers: {
          名: 'é',
          numbers,
          table: { yes: true, none: null, bytes: Buffer.of(1) },
          pad: 'x'.repeat(padding),
        },
        BCC: 'nowhere',
        messageId: 'é',
        expiration: 60_000,
        priority: 0,
        timestamp: 0,
      });
    const [, size] = /take (\d+) bytes/.exec((await failure(send(10_000))).message);
    const fitting = 10_000 - (Number(size) - frameMax);
    expect((await failure(send(fitting + 1))).code).to.equal('PUBLISH_REFUSED');

    const written: Buffer[] = [];
    connection.connection['stream'].write = new Proxy(connection.connection['stream'].write, {
      apply: (write, socket, args) => (written.push(args[0]), Reflect.apply(write, socket, args)),
    });
    await value(send(fitting));
    expect(written.map(({ length }) => length)).to.include(frameMax);
    expect(await witness.depth(output)).to.equal(1);
  });

  it('is dead-lettered without them, if another connection sent it', async () => {
    const { witness, input, dead, receive, left } = await setUp({ frameMax });
    // It fits until the dead letter's own headers are added.
    await witness.fill(input, ['a'], { headers: { large: 'x'.repeat(8_100) } });
    await value((await receive()).reject());
    const [copy] = await witness.drain(dead);
    expect([text(copy), copy.properties.headers['x-rxtx-properties-dropped']]).to.eql(['a', true]);
    expect(await left()).to.eql([]);
  });
});
