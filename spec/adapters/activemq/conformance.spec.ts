import { activemq, describeActivemq, freshQueue } from '../../support/activemq';
import { conforms } from '../../support/conformance';
import { adapterFor, texts } from './fixture';

describeActivemq('ActiveMqAdapter, under the conformance suite,', () => {
  let queue: string;
  let stored: number[];

  conforms({
    open(options) {
      [queue, stored] = [freshQueue(), []];
      return adapterFor(options);
    },
    write: (mq, id) => mq.send(queue, String(id)),
    committed: async () => (stored = [...stored, ...(await texts(queue)).map(Number)]),
    failAtCommit: (mq) => mq.send('temp-queue://ID:gone-1:1:1', 'refused'),
    twoPhase: true,
    crash: () => activemq().restart(),
  });
});
