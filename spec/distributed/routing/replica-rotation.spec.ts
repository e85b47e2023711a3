import { expect } from 'chai';
import { concat } from 'rxjs';
import sinon from 'sinon';
import { RoutingAdapter, transactional } from '../../../lib';
import { RecordingAdapter } from '../../../lib/testing';
import { manage } from '../../support/clean-up';
import { boom, deferred, failure, ids, value, values, watch } from '../../support/observe';
import { dial, listen } from '../../support/relay';
import { adapterFor, ORM_SERVERS } from '../../integrations/orm/fixture';

/** Moves the clock of the cooldown, and leaves the timers alone. */
function skipAhead(ms: number) {
  const now = performance.now.bind(performance);
  sinon.stub(performance, 'now').callsFake(() => now() + ms);
}

for (const server of ORM_SERVERS)
  server.describe(`A replica that cannot be reached, on ${server.name},`, () => {
    /** An adapter behind a door, which can hang up on new connections, or keep them waiting until it is opened. */
    async function behindDoor(state: 'open' | 'closed' | 'silent', options = {}) {
      const site = server.site();
      const url = new URL(site.url);
      const { host } = url;
      const door = { state, knocks: 0, knocked: deferred(), opened: deferred() };
      url.host = await listen(async (client, track) => {
        door.knocks++;
        door.knocked.resolve();
        if (door.state === 'closed') return client.destroy();
        if (door.state === 'silent') await door.opened.promise;
        return door.state === 'closed'
          ? client.destroy()
          : client.pipe(dial(host, client, track)).pipe(client);
      });
      const plain = adapterFor({ ...site, url: url.href });
      const db = new plain.constructor(plain.capacity.pool, options);
      return { door, db, connect: sinon.spy(db, 'connect') };
    }

    async function setUp(...replicas: { db }[]) {
      const primary = await behindDoor('open');
      const db = new RoutingAdapter({
        primary: primary.db,
        replicas: replicas.map(({ db }) => db),
        replicaCooldown: 600_000,
      });
      const { tm, reported } = manage(db);
      const read$ = concat(db.query('select 1'), db.query('select 2')).pipe(
        transactional(tm, { readOnly: true }),
      );
      return {
        primary,
        reported,
        read$,
        read: (count = 1) => values(concat(...ids(count).map(() => read$))),
      };
    }

    it('fails no transaction, is reported once, and is skipped until its time is over', async () => {
      const [down, up] = [await behindDoor('closed'), await behindDoor('open')];
      const { primary, reported, read } = await setUp(down, up);
      await read(4);
      expect([down.connect.callCount, up.connect.callCount, primary.connect.callCount]).to.eql([1, 4, 0]);
      expect(reported.splice(0).map(({ during }) => during)).to.eql([
        'connecting to a replica, which is now skipped',
      ]);

      down.door.state = 'open';
      skipAhead(600_000);
      await read(4);
      expect([down.connect.callCount, up.connect.callCount]).to.eql([3, 6]);
    });

    it('leaves the reads to the primary if it was the last, and passes on the failure of that', async () => {
      const { primary, reported, read, read$ } = await setUp(
        await behindDoor('closed'),
        await behindDoor('closed'),
      );
      primary.door.state = 'closed';
      expect(await failure(read$)).to.be.instanceOf(Error);
      expect(reported.splice(0)).to.have.length(2);
      primary.door.state = 'open';
      await read(2);
      expect(primary.connect.callCount).to.equal(3);
    });

    it('is given up after its acquireTimeout if it does not answer', async () => {
      const silent = await behindDoor('silent', { acquireTimeout: 20 });
      const { primary, reported, read } = await setUp(silent);
      await read(2);
      expect([silent.connect.callCount, primary.connect.callCount]).to.eql([1, 2]);
      expect(reported.splice(0).map(({ error }) => error.code)).to.eql(['CANNOT_CREATE_TRANSACTION']);
      silent.door.state = 'closed';
      silent.door.opened.resolve();
      await Promise.allSettled(silent.connect.returnValues);
    });

    it('is tried again by one transaction, while the others go on without it', async () => {
      const replica = await behindDoor('closed');
      const { primary, reported, read } = await setUp(replica);
      await read();
      reported.length = 0;
      Object.assign(replica.door, { state: 'silent', knocked: deferred() });
      skipAhead(600_000);
      const trying = read();
      await replica.door.knocked.promise;
      await read(2);
      expect([replica.connect.callCount, primary.connect.callCount]).to.eql([2, 3]);
      replica.door.opened.resolve();
      await trying;
      await read();
      expect([replica.connect.callCount, primary.connect.callCount]).to.eql([3, 3]);
    });

    it('is not what a subscriber that leaves makes of a replica', async () => {
      const replica = await behindDoor('silent');
      const { primary, read, read$ } = await setUp(replica);
      const leaving = watch(read$);
      await replica.door.knocked.promise;
      leaving.unsubscribe();
      replica.door.opened.resolve();
      await read();
      expect(primary.connect.callCount).to.equal(0);
    });
  });

describe('A replica that cannot be reached, of an adapter that is not for SQL,', () => {
  it('fails the transaction that finds out, and is skipped by the next', async () => {
    const [primary, replica] = [new RecordingAdapter(), new RecordingAdapter()];
    sinon.stub(replica, 'connect').rejects(boom);
    const db = new RoutingAdapter({ primary, replicas: [replica], replicaCooldown: 600_000 });
    const read$ = db.query('read').pipe(transactional(manage(db).tm, { readOnly: true }));
    expect(await failure(read$)).to.equal(boom);
    await value(read$);
    expect(primary.log).to.include('read');
  });
});
