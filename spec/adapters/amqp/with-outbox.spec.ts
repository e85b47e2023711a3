import { expect } from 'chai';
import { transactional } from '../../../lib';
import { confirmedPublisher } from '../../../lib/adapters/amqp';
import { MessageParkedError } from '../../../lib/distributed/outbox';
import { onEachServer, setUp as setUpOutbox } from '../../distributed/outbox/fixture';
import { value } from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { until } from '../../support/server';
import { freshName, setUp } from './fixture';

describeRabbitmq('confirmedPublisher() under a relay', () => {
  onEachServer('with a message that it refuses', (server) => {
    async function setUpRelay() {
      const { connection, witness, output } = await setUp({ frameMax: 8_192 });
      const { tm, outbox, relay } = await setUpOutbox(server);
      const add = (payload: string, more = {}) =>
        value(outbox.add({ topic: output, payload, ...more }).pipe(transactional(tm)));
      const start = (options = {}) => relay(confirmedPublisher(connection, { exchange: '' }), options);
      return { witness, output, outbox, add, start };
    }

    for (const [headers, cause] of [
      [{ CC: 'audit' }, 'must be an array'],
      [{ large: 'x'.repeat(70_000) }, 'more than 65000 bytes'],
      [{ large: 'x'.repeat(20_000) }, 'frame_max is 8192'],
    ] as const) {
      it(`parks it at once, saying ${cause}`, async () => {
        const { witness, output, outbox, add, start } = await setUpRelay();
        const id = await add('refused', { key: 'a', headers });
        await add('behind', { key: 'a' });
        const { errors, emitted } = start({ retryDelay: 600_000 });
        await until('it is parked', () => errors.length === 2);
        const [refusal, parking] = errors.splice(0);
        expect(parking).to.be.instanceOf(MessageParkedError).and.include({ cause: refusal });
        const [parked] = await value(outbox.parked());
        expect(parked).to.include({ id, attempts: 1 }).and.property('lastError').includes(cause);
        await value(outbox.discard(id));
        await emitted(1);
        expect(await witness.texts(output)).to.eql(['"behind"']);
      });
    }

    it('tries it again if a declaration would cure that', async () => {
      const { witness, add, start } = await setUpRelay();
      const topic = freshName();
      await add('late', { topic });
      const { errors, emitted } = start({ retryDelay: 10 });
      await until('it has failed', () => errors.length > 0);
      await witness.channel.assertQueue(topic);
      await emitted(1);
      for (const error of errors.splice(0)) expect(error).to.include({ code: 'PUBLISH_REFUSED' });
      expect(await witness.texts(topic)).to.eql(['"late"']);
    });
  });
});
