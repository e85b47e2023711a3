import { expect } from 'chai';
import { concat, finalize, NEVER, take } from 'rxjs';
import { currentTransaction, transactional } from '../../../lib';
import { MessageParkedError } from '../../../lib/distributed/outbox';
import { boom, boom$, deferred, hang, ids, value, values } from '../../support/observe';
import { until } from '../../support/server';
import { leaveOpen, NO_POLLING, onEachServer, open, rowsIn, setUp } from './fixture';

const failOn = (payload) => (message) => (message.payload === payload ? boom$ : undefined);

onEachServer('A relay', (server) => {
  it('delivers a row that commits after a later one was delivered', async () => {
    const { tm, add, send, relay } = await setUp(server);
    const first = await leaveOpen(tm, add(1, 'key'));
    await send([2, 'key']);
    const { emitted } = relay();
    expect(await emitted(1)).to.eql([2]);
    await first.commit();
    expect(await emitted(2)).to.eql([2, 1]);
  });

  it('emits a message once it is out of the table, and leaves no lease', async () => {
    const { outbox, send } = await setUp(server);
    await send([1]);
    await value(outbox.relay(() => undefined).pipe(take(1)));
    expect(await rowsIn(server)).to.equal(0);
    await outbox.drain();
    expect(await rowsIn(server, 'rxtx_outbox_lease')).to.equal(0);
  });

  it('is woken by a commit', async () => {
    const { send, relay, idle } = await setUp(server);
    const { emitted } = relay(undefined, NO_POLLING);
    await idle();
    for (const id of ids(20)) {
      await send([id, 'key']);
      await emitted(id);
    }
    expect(await emitted(20)).to.eql(ids(20));
  });

  it('finds by polling what nothing announced', async () => {
    const { relay, idle } = await setUp(server);
    const { emitted } = relay();
    await idle();
    await open(server, {}, { notify: false }).send([1]);
    expect(await emitted(1)).to.eql([1]);
  });

  it('drains more than a page, of one key and of none, without polling', async () => {
    const { send, relay } = await setUp(server);
    await send(...ids(1_100).map((id) => [id, 'key']), ...ids(600).map((id) => [-id]));
    const payloads = await relay(undefined, NO_POLLING).emitted(1_700);
    expect(payloads.filter((id) => id > 0)).to.eql(ids(1_100));
    expect(new Set(payloads).size).to.equal(1_700);
  });

  it('shares the work with others: once each, one at a time and in order within a key', async () => {
    const instances = [await setUp(server), open(server), open(server)];
    const keys = ids(12).map(String);
    const got = Object.fromEntries(keys.map((key) => [key, []]));
    const busy = new Set();
    const relays = instances.map(({ relay }) =>
      relay(
        async ({ key, payload }) => {
          expect(busy.has(key), 'two messages of one key at once').to.equal(false);
          busy.add(key);
          await new Promise(setImmediate);
          got[key].push(payload);
          busy.delete(key);
        },
        { concurrency: 3, pollInterval: 5 },
      ),
    );
    await Promise.all(
      keys.map(async (key) => {
        for (const id of ids(40)) await instances[id % 3].send([id, key]);
      }),
    );
    await until('the outbox is empty', async () => (await rowsIn(server)) === 0);
    expect(got).to.eql(Object.fromEntries(keys.map((key) => [key, ids(40)])));
    expect(relays.filter(({ handled }) => handled.length > 0)).to.have.length.above(1);
  });

  it('runs as many handlers at once as it is allowed', async () => {
    const { send, relay } = await setUp(server);
    await send(...ids(10).map((id) => [id]));
    const gate = deferred();
    const { handled, emitted } = relay(() => gate.promise, { concurrency: 3 });
    await until('handlers run', () => handled.length > 0);
    await rowsIn(server);
    expect(handled).to.eql([1, 2, 3]);
    gate.resolve();
    expect(await emitted(10)).to.have.members(ids(10));
  });

  it('runs the handler outside the transaction in which it was subscribed', async () => {
    const { tm, outbox, send } = await setUp(server);
    await send([1]);
    const seen = [];
    await value(outbox.relay(() => seen.push(currentTransaction())).pipe(take(1), transactional(tm)));
    await outbox.drain();
    expect(seen).to.eql([undefined]);
  });

  it('retries a failing message under the same id, and holds up only its key meanwhile', async () => {
    const { send, relay } = await setUp(server);
    const [id] = await send(['bad', 'a'], ['behind', 'a'], ['other', 'A'], ['another', 'a ']);
    const tries = [];
    const { emitted, errors } = relay((message) => {
      if (message.payload === 'bad' && tries.push([message.id, message.attempts]) < 3) throw boom;
    }, NO_POLLING);
    expect(await emitted(4)).to.eql(['other', 'another', 'bad', 'behind']);
    expect(tries).to.eql([0, 1, 2].map((attempts) => [id, attempts]));
    expect(errors.splice(0)).to.eql([boom, boom]);
  });

  it('goes on with other keys while a handler hangs, and counts that as a failure after its timeout', async () => {
    const { outbox, send, relay } = await setUp(server);
    await send(['stuck', 'a']);
    let isCancelled = false;
    const hanging = NEVER.pipe(finalize(() => (isCancelled = true)));
    const slow = relay(({ payload }) => (payload === 'stuck' ? hanging : undefined));
    await until('the handler runs', () => slow.handled.length > 0);
    await send(['behind', 'a'], ['other', 'b']);
    expect(await slow.emitted(1)).to.eql(['other']);
    await slow.stop();
    expect(isCancelled).to.equal(true);

    const { errors } = relay(() => new Promise(() => undefined), { timeout: 20, maxAttempts: 1 });
    await until('it is parked', () => errors.length === 2);
    expect(errors.splice(0)[0].message).to.include('timeout of 20 ms');
    expect(await value(outbox.parked())).to.have.length(1);
  });

  it('parks a message after its attempts, where it is listed, and holds its key until it is replayed', async () => {
    const { outbox, send, relay } = await setUp(server);
    const [id] = await send(['bad', 'a'], ...ids(600).map((n) => [n, 'a']));
    let isBroken = true;
    const { handled, emitted, errors } = relay(
      ({ payload }) => (payload === 'bad' && isBroken ? Promise.reject(new Error("it's 💥")) : undefined),
      { maxAttempts: 3, retryDelay: 1, ...NO_POLLING },
    );
    await until('it is parked', () => errors.length === 4);
    expect(errors.splice(0)[3]).to.be.instanceOf(MessageParkedError).and.include({ messageId: id });
    await send(...ids(20).map(() => ['other']));
    await emitted(20);
    expect(handled.filter((payload) => payload !== 'other')).to.eql(['bad', 'bad', 'bad']);
    const [parked, ...rest] = await value(outbox.parked());
    expect(parked).to.include({ id, key: 'a', payload: 'bad', attempts: 3, lastError: `Error: "it's 💥"` });
    expect(rest).to.eql([]);

    isBroken = false;
    expect(await value(outbox.replay(id))).to.equal(true);
    expect((await emitted(621)).slice(20)).to.eql(['bad', ...ids(600)]);
    expect(await value(outbox.replay(id))).to.equal(false);
  });

  it('lets a key go on once its parked message is discarded, and discards no other', async () => {
    const { outbox, send, relay } = await setUp(server);
    const [bad, behind, ...others] = await send(['bad', 'a'], ['behind', 'a'], ['bad'], ['bad']);
    const { emitted, errors } = relay(failOn('bad'), { maxAttempts: 1, ...NO_POLLING });
    await until('they are parked', () => errors.length === 6);
    errors.length = 0;
    expect((await value(outbox.parked({ limit: 1, offset: 1 }))).map(({ id }) => id)).to.eql([others[0]]);
    const discarded = await values(concat(...[behind, "' or ''='", bad].map((id) => outbox.discard(id))));
    expect(discarded).to.eql([false, false, true]);
    expect(await emitted(1)).to.eql(['behind']);
    expect(await rowsIn(server)).to.equal(2);
  });

  it('when stopped, waits for a Promise, cancels an Observable, and leaves the rest to the next', async () => {
    const { send, relay } = await setUp(server);
    await send(['promised', 'a'], ['behind', 'a'], ['observed', 'b']);
    const [gate, { hang$, reached }] = [deferred(), hang()];
    const { stop } = relay(({ key }) => (key === 'a' ? gate.promise : hang$), { lease: 600_000 });
    await reached;
    const stopping = stop();
    gate.resolve();
    await stopping;
    const { emitted, seen } = relay(undefined, NO_POLLING);
    expect(await emitted(2)).to.eql(['behind', 'observed']);
    expect(seen.map(({ attempts }) => attempts)).to.eql([0, 0]);
  });

  it('renews the lease of a slow handler, and gives up the keys that wait behind it', async () => {
    const { send, relay } = await setUp(server);
    await send(['slow', 'a'], ['waiting', 'b']);
    const gate = deferred();
    const slow = relay(() => gate.promise, { concurrency: 1, lease: 1_200 });
    await until('the handler runs', () => slow.handled.length > 0);
    const expiry = async () =>
      Number((await server.look('select max(expires_at) as at from rxtx_outbox_lease'))[0].at);
    const first = await expiry();
    const other = open(server).relay(undefined, { pollInterval: 5 });
    await until('the first lease would have run out', async () => (await expiry()) > first + 1_300);
    gate.resolve();
    expect([await slow.emitted(1), await other.emitted(1)]).to.eql([['slow'], ['waiting']]);
    expect(other.handled).to.eql(['waiting']);
  });

  it('deletes no newer message that has the number of the one it handled', async () => {
    const { send, relay } = await setUp(server);
    await send(['old', 'a']);
    const gate = deferred();
    const { handled, emitted } = relay(() => gate.promise);
    await until('the handler runs', () => handled.length > 0);
    await server.look(`update rxtx_outbox set id = 'another', payload = '"new"'`);
    gate.resolve();
    expect(await emitted(2)).to.eql(['old', 'new']);
  });
});
