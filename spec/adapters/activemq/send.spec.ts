import { expect } from 'chai';
import { concat, merge } from 'rxjs';
import { CommitOutcomeUnknownError, IllegalTransactionStateError, transactional } from '../../../lib';
import { BrokerConnectionError, BrokerRefusedError } from '../../../lib/adapters/activemq';
import { activemq, describeActivemq, java } from '../../support/activemq';
import { deferred, failure, ids, step, values, watch } from '../../support/observe';
import { startRelay } from '../../support/relay';
import { setUp, texts } from './fixture';

/** The broker refuses a message for a temporary queue that does not exist. */
const GONE = 'temp-queue://ID:gone-1:1:1';

const relayed = async (options = {}) => {
  const relay = await startRelay(new URL(activemq().url).host);
  return { relay, ...setUp({ url: `tcp://${relay.address}`, ...options }) };
};

describeActivemq('ActiveMqAdapter.send()', () => {
  it('keeps the order of a transaction, and copies its arguments when it is called', async () => {
    const { mq, tm, output } = setUp();
    const bytes = Buffer.from([1, 2]);
    const last$ = mq.send(output, bytes);
    bytes.fill(0);
    await values(concat(...ids(20).map((id) => mq.send(output, `${id}`)), last$).pipe(transactional(tm)));
    const seen = await java().drain(output);
    expect(seen.map((message) => message.bytes ?? message.text)).to.eql([...ids(20).map(String), '0102']);
  });

  it('gives a number the narrowest of int, long and double, unless it has a type', async () => {
    const { mq, output } = setUp();
    const properties = { a: -(2 ** 31), b: 2 ** 31, c: 0.5, d: { type: 'double', value: 1 }, e: undefined };
    await values(mq.send(output, '', { properties }));
    expect((await java().receive(output)).properties).to.eql({
      a: ['Integer', '-2147483648'],
      b: ['Long', '2147483648'],
      c: ['Double', '0.5'],
      d: ['Double', '1.0'],
    });
  });

  it('fails the whole transaction if the broker refuses one message', async () => {
    const { mq, tm, output } = setUp({ poolSize: 1 });
    const sends$ = concat(mq.send(output, 'before'), mq.send(GONE, 'refused'), mq.send(output, 'after'));
    const error = await failure(sends$.pipe(transactional(tm)));
    expect(error).to.be.instanceOf(BrokerRefusedError);
    expect(error.message).to.include(GONE);
    expect(error.exceptionClass).to.match(/DestinationDoesNotExistException$/);
    await values(mq.send(output, 'next').pipe(transactional(tm)));
    expect(await texts(output)).to.eql(['next']);
  });

  it('fails outside a transaction if the broker refuses the message', async () => {
    expect(await failure(setUp().mq.send(GONE, 'refused'))).to.be.instanceOf(BrokerRefusedError);
  });

  it('refuses a message that it could not receive, and sends nothing of its transaction', async () => {
    const { mq, tm, output } = setUp({ maxFrameSize: 8192 });
    const sends$ = concat(mq.send(output, 'small'), mq.send(output, Buffer.alloc(8000)));
    const error = await failure(sends$.pipe(transactional(tm)));
    expect(error).to.be.instanceOf(BrokerRefusedError).and.include({ undeliverable: true });
    expect(error.message).to.include("the adapter's maxFrameSize allows 7168");
    expect(await texts(output)).to.eql([]);
  });

  it('is refused in a read-only transaction', async () => {
    const { mq, tm, output } = setUp();
    const error = await failure(mq.send(output, 'a').pipe(transactional(tm, { readOnly: true })));
    expect(error).to.be.instanceOf(IllegalTransactionStateError);
  });

  it('needs two writes for a transaction of any size, and none for an empty one', async () => {
    const { mq, tm, output, relay } = await relayed();
    await values(step(() => undefined).pipe(transactional(tm)));
    expect(relay.requests()).to.equal(0);
    await values(mq.send(output, 'opens the connection').pipe(transactional(tm)));
    const before = relay.requests();
    await values(merge(...ids(5).map((id) => mq.send(output, `${id}`))).pipe(transactional(tm)));
    expect(relay.requests() - before).to.equal(2);
  });

  it('rolls back for certain if the connection is lost before the commit is sent, and then reconnects', async () => {
    const { mq, tm, output, relay } = await relayed();
    void relay.on('first text', 'drop-reply');
    const error = await failure(mq.send(output, 'first text').pipe(transactional(tm)));
    expect(error).to.be.instanceOf(BrokerConnectionError);
    await values(mq.send(output, 'second').pipe(transactional(tm)));
    expect(await texts(output)).to.eql(['second']);
  });

  it('has an unknown outcome if the reply to the commit is lost', async () => {
    const { mq, tm, output, relay } = await relayed();
    const held = relay.hold('the text');
    const outcome = failure(mq.send(output, 'the text').pipe(transactional(tm, { retry: 3 })));
    const passOn = await held;
    // The next request that names the connection is the commit.
    void relay.on('ID:', 'drop-reply');
    passOn();
    expect(await outcome).to.be.instanceOf(CommitOutcomeUnknownError);
    expect(await texts(output)).to.eql(['the text']);
  });

  it('has an unknown outcome outside a transaction if the confirmation is lost', async () => {
    const { mq, output, relay } = await relayed();
    void relay.on('the text', 'drop-reply');
    expect(await failure(mq.send(output, 'the text'))).to.be.instanceOf(CommitOutcomeUnknownError);
    expect(await texts(output)).to.eql(['the text']);
  });

  it('rolls back at once if it is aborted while the broker has not accepted its messages', async () => {
    const { mq, tm, output, relay } = await relayed();
    const controller = new AbortController();
    const reason = new Error('enough');
    void relay.on('the text', 'stall-reply').then(() => controller.abort(reason));
    const sent$ = mq.send(output, 'the text').pipe(transactional(tm, { signal: controller.signal }));
    expect(await failure(sent$)).to.equal(reason);
    expect(await texts(output)).to.eql([]);
  });

  it('commits what is under way when the adapter is closed, and refuses what comes later', async () => {
    const { mq, tm, output } = setUp();
    const [begun, gate] = [deferred(), deferred()];
    const { ended } = watch(
      concat(mq.send(output, 'in time'), step(begun.resolve), gate.promise).pipe(transactional(tm)),
    );
    await begun.promise;
    const closed = mq.close();
    gate.resolve();
    await closed;
    expect(await ended).to.eql({ completed: true });
    expect((await failure(mq.send(output, 'late'))).message).to.include('is closed');
    expect((await failure(mq.listen(output, () => undefined))).message).to.include('is closed');
    expect(await texts(output)).to.eql(['in time']);
  });
});
