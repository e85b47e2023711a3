import { expect } from 'chai';
import { classifyError, transactional } from '../../../lib';
import { expectKind } from '../../core/classification/provocations';
import { activemq, describeActivemq } from '../../support/activemq';
import { failure } from '../../support/observe';
import { startRelay } from '../../support/relay';
import { setUp } from './fixture';

describeActivemq('classifyError, on ActiveMQ', () => {
  it('knows a lost connection', async () => {
    const proxy = await startRelay(new URL(activemq().url).host);
    const { mq, output } = setUp({ url: `tcp://${proxy.address}` });
    void proxy.on('doomed', 'cut');
    expectKind(await failure(mq.send(output, 'doomed')), 'connection-lost');
  });

  it('knows a send in a read-only transaction, and does not take a closed adapter for a lost one', async () => {
    const { mq, tm, output } = setUp();
    expectKind(await failure(mq.send(output, 'x').pipe(transactional(tm, { readOnly: true }))), 'read-only');
    await mq.close();
    expect(classifyError(await failure(mq.send(output, 'x')))).to.equal(undefined);
  });
});
