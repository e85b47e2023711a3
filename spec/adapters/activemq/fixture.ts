import type { TransactionOptions } from '../../../lib';
import {
  ActiveMqAdapter,
  type ActiveMqAdapterOptions,
  type ActiveMqMessage,
} from '../../../lib/adapters/activemq';
import { activemq, freshQueue, java } from '../../support/activemq';
import { afterSpec, manage } from '../../support/clean-up';
import { watch } from '../../support/observe';
import { until } from '../../support/server';

/** An adapter that is closed after the spec. */
export function adapterFor(options: Partial<ActiveMqAdapterOptions> = {}) {
  const mq = new ActiveMqAdapter({ url: options.url ?? activemq().url, ...options });
  afterSpec('managers', () => mq.close());
  return mq;
}

/** An adapter, its manager, and three queues that no other spec uses. */
export function setUp(options?: Partial<ActiveMqAdapterOptions>, defaults?: TransactionOptions) {
  const mq = adapterFor(options);
  const { tm, reported } = manage(mq, defaults);
  const [input, output, dead] = [freshQueue('in'), freshQueue('out'), freshQueue('dead')];

  /** Listens to `input`, unless the options have a `source`. */
  function listen(
    handler: Parameters<ActiveMqAdapter['listen']>[1],
    { source = input, ...own } = {} as never,
  ) {
    const settings = { manager: tm, retryDelay: 0, deadLetterQueue: dead, ...own };
    const { seen, ended, unsubscribe } = watch<ActiveMqMessage>(mq.listen(source, handler, settings));
    return {
      seen,
      ended,
      handled: (count: number) => until(`${count} messages are handled`, () => seen.length >= count),
      /** Resolves when the broker has taken back what was not acknowledged. */
      stop: () => (unsubscribe(), settings.manager.drain()),
    };
  }

  return { mq, tm, reported, input, output, dead, listen };
}

/** Empties a queue through the Java client, and gives the texts. */
export const texts = async (queue: string) => (await java().drain(queue)).map(({ text }) => text);
