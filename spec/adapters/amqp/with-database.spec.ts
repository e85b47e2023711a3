import { expect } from 'chai';
import { concat, EMPTY, mergeMap, retry } from 'rxjs';
import { postgresIsMissing } from '../../../throwaway-servers/postgres';
import { transactional } from '../../../lib';
import type { Delivery } from '../../../lib/adapters/amqp';
import { setUp as setUpDatabase } from '../../support/fixture';
import { boom$, swallow } from '../../support/observe';
import { describeRabbitmq } from '../../support/rabbitmq';
import { committed, until } from '../../support/server';
import { describeIfPresent } from '../../support/skips';
import { COMMIT, setUp } from './fixture';

describeRabbitmq('a broker transaction around a database transaction', () => {
  describeIfPresent('PostgreSQL', postgresIsMissing, 'on PostgreSQL', () => {
    it('undoes both if the database fails, and brings the message again', async () => {
      const { mq, tm, witness, input, output, start, left } = await setUp();
      const { tm: dbTm, insert } = setUpDatabase();
      await witness.fill(input, ['in']);
      const handle = ({ attempt, ack }: Delivery) =>
        concat(
          mq.sendToQueue(output, `${attempt}`),
          insert(attempt),
          attempt === 1 ? boom$ : EMPTY,
          ack(),
        ).pipe(transactional(dbTm), transactional(tm), swallow);
      const { seen } = start(mq.consume(input, { retryDelay: 0 }).pipe(mergeMap(handle)));
      await until('it is handled', () => seen.length > 0);
      expect([await committed(), await witness.texts(output), await left()]).to.eql([[2], ['2'], []]);
    });

    it('writes to the database twice if the broker is lost between the two commits', async () => {
      const { mq, tm, witness, proxy, input, output, start, reported } = await setUp({ recovery: true });
      const { tm: dbTm, insert } = setUpDatabase();
      await witness.fill(input, ['in']);
      void proxy.on(COMMIT, 'cut');
      let runs = 0;
      const handle = (delivery: Delivery) =>
        concat(delivery.ack(), insert(++runs), mq.sendToQueue(output, 'out')).pipe(
          transactional(dbTm),
          transactional(tm),
        );
      const { seen } = start(mq.consume(input).pipe(mergeMap(handle), retry({ delay: 1 })));
      await until('it is handled', () => seen.length > 0);
      expect([await committed(), await witness.texts(output)]).to.eql([[1, 2], ['out']]);
      expect(reported.splice(0).map(({ error }) => error.code)).to.eql(['COMMIT_OUTCOME_UNKNOWN']);
    });

    it('is not needed to bring the message again when a database transaction fails ahead of ack()', async () => {
      const { mq, witness, input, start, left } = await setUp();
      const { tm: dbTm, insert } = setUpDatabase();
      await witness.fill(input, ['in']);
      const handle = ({ attempt, ack }: Delivery) =>
        concat(concat(insert(attempt), attempt === 1 ? boom$ : EMPTY).pipe(transactional(dbTm)), ack()).pipe(
          swallow,
        );
      const { seen } = start(mq.consume(input, { retryDelay: 0 }).pipe(mergeMap(handle)));
      await until('it is acknowledged', () => seen.length === 2);
      expect([await committed(), await left()]).to.eql([[2], []]);
    });
  });
});
