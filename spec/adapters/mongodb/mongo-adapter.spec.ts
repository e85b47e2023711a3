import { expect } from 'chai';
import { MongoClient, ReadPreference, WriteConcern } from 'mongodb';
import { concat, concatMap, defer, map, merge } from 'rxjs';
import { jongodbIsMissing, startStandaloneMongodb } from '../../../throwaway-servers/mongodb';
import {
  CannotCreateTransactionError,
  IllegalTransactionStateError,
  transactional,
  UnexpectedRollbackError,
  UnsupportedTransactionOptionError,
} from '../../../lib';
import { MongoAdapter } from '../../../lib/adapters/mongodb';
import { afterSpec, manage } from '../../support/clean-up';
import { committed, describeMongodb, setUp } from '../../support/mongodb';
import { REPLIES } from '../../support/mongodb-proxy';
import { failure, ids, swallow, value, values, watch } from '../../support/observe';
import { until } from '../../support/server';
import { describeIfPresent } from '../../support/skips';

describeMongodb('MongoAdapter', () => {
  it('sends nothing for a transaction with no operation, and no command of its own but the commit', async () => {
    const { tm, insert, proxy } = await setUp();
    await Promise.all(ids(1000).map(() => tm.run(() => undefined)));
    await value(concat(insert(1), insert(2)).pipe(transactional(tm)));
    expect(proxy.names()).to.eql(['insert', 'insert', 'commitTransaction']);
  });

  it('starts one operation at a time, and the transaction with the first alone', async () => {
    const { tm, insert, client, proxy } = await setUp({ max: 10, client: { monitorCommands: true } });
    const events: string[] = [];
    client.on('commandStarted', () => events.push('start')).on('commandSucceeded', () => events.push('end'));
    await values(merge(...ids(50).map(insert)).pipe(transactional(tm)));
    expect(events.join()).not.to.include('start,start');
    expect(proxy.commands.filter(({ startTransaction }) => startTransaction)).to.have.length(1);
    expect(await committed()).to.eql(ids(50));
  });

  it('says why NESTED is refused inside a transaction, and takes it outside one', async () => {
    const { tm, insert } = await setUp();
    const nested$ = insert(1).pipe(transactional(tm, { propagation: 'NESTED' }));
    const error = await failure(nested$.pipe(transactional(tm)));
    expect(error).to.be.instanceOf(UnsupportedTransactionOptionError);
    expect(error.message).to.include('MongoDB has no savepoints');
    await value(nested$);
    expect(await committed()).to.eql([1]);
  });

  it('gives up after acquireTimeout when the check of the deployment gets no answer, and frees the socket', async () => {
    const { tm, insert, proxy } = await setUp({ max: 1, adapter: { acquireTimeout: 500 } });
    // A heartbeat has no session.
    void proxy.on('lsid', 'stall');
    expect(await failure(insert(1).pipe(transactional(tm)))).to.be.instanceOf(CannotCreateTransactionError);
    await value(insert(2).pipe(transactional(tm)));
    expect(await committed()).to.eql([2]);
  });

  it('refuses what is not a client, an option or a name, and shows no credentials', async () => {
    const { client, db } = await setUp();
    for (const notAClient of [undefined, client.db(), 'mongodb://user:secret@host']) {
      expect(() => new MongoAdapter(notAClient)).to.throw(TypeError, /^(?!.*secret).*MongoClient/);
    }
    for (const [options, named] of [
      [{ readConcern: 'linearizable' }, "'snapshot'"],
      [{ writeConcern: { w: 0 } }, 'acknowledged'],
      [{ writeConcern: { timeout: 1 } }, 'wtimeoutMS'],
      [{ readPreference: 'fastest' }, "'nearest'"],
      [{ readPreference: { mode: 'nearest' } }, 'ReadPreference'],
      [{ maxCommitTimeMS: -1 }, 'maxCommitTimeMS'],
      [{ writeconcern: {} }, 'writeConcern'],
    ]) {
      expect(() => new MongoAdapter(client, options)).to.throw(TypeError, named);
    }
    expect(() => db.collection()).to.throw(TypeError, 'name of collection()');
  });

  describe('concerns', () => {
    /** What the first operation and the commit of a transaction carried. */
    async function concernsOf(setup, options?) {
      const { tm, items, proxy } = await setUp(setup);
      await values(items.findOne().pipe(transactional(tm, options)));
      const [{ readConcern, $readPreference }, { writeConcern, maxTimeMS }] = proxy.commands;
      return { level: readConcern?.level, mode: $readPreference?.mode ?? 'primary', writeConcern, maxTimeMS };
    }

    it('are the primary and a majority when nobody sets any', async () => {
      const { level, mode, writeConcern } = await concernsOf({});
      expect([level, mode, writeConcern.w]).to.eql([undefined, 'primary', 'majority']);
    });

    it("are the client's, but for its read preference, unless the adapter has its own", async () => {
      const client = { readConcernLevel: 'majority', w: 1, readPreference: 'secondaryPreferred' };
      const inherited = await concernsOf({ client });
      expect([inherited.level, inherited.mode, inherited.writeConcern.w]).to.eql(['majority', 'primary', 1]);

      const writeConcern = { w: 'majority', journal: true, wtimeoutMS: 700 };
      const adapter = { readConcern: { level: 'snapshot' }, writeConcern, maxCommitTimeMS: 900 };
      expect(await concernsOf({ client, adapter })).to.eql({
        level: 'snapshot',
        mode: 'primary',
        writeConcern: { w: 'majority', j: true, wtimeout: 700 },
        maxTimeMS: 900,
      });
      expect((await concernsOf({ adapter: { writeConcern: new WriteConcern(1, 700) } })).writeConcern).to.eql(
        { w: 1, wtimeout: 700 },
      );
    });

    for (const [isolation, level] of Object.entries({
      READ_UNCOMMITTED: 'local',
      READ_COMMITTED: 'majority',
      SNAPSHOT: 'snapshot',
    })) {
      it(`are '${level}' for ${isolation}`, async () => {
        expect((await concernsOf({ adapter: { readConcern: 'local' } }, { isolation })).level).to.equal(
          level,
        );
      });
    }

    it('decide which isolation a joining scope may ask for', async () => {
      const join = ({ tm, insert }) =>
        insert(1).pipe(transactional(tm, { isolation: 'SNAPSHOT' }), transactional(tm));
      expect(await failure(join(await setUp()))).to.be.instanceOf(IllegalTransactionStateError);
      expect(await value(join(await setUp({ adapter: { readConcern: 'snapshot' } })))).to.equal(1);
    });

    it('apply to a transaction that use() begins by itself', async () => {
      const adapter = { readConcern: 'snapshot', writeConcern: { w: 1, wtimeoutMS: 700 } };
      const { db, client, proxy } = await setUp({ adapter });
      await value(
        db.use((session) =>
          session.withTransaction(() => client.db().collection('item').findOne({}, { session })),
        ),
      );
      const [{ readConcern }, { writeConcern }] = proxy.commands;
      expect([readConcern?.level, writeConcern]).to.eql(['snapshot', { w: 1, wtimeout: 700 }]);
    });

    it('apply outside a transaction too, with the read preference', async () => {
      const adapter = {
        readConcern: 'majority',
        writeConcern: { w: 1 },
        readPreference: ReadPreference.nearest,
      };
      const { items, insert, proxy } = await setUp({ adapter });
      // The stand-in server reads from the primary only.
      proxy.inject('distinct', { instead: { ok: 1, values: [] } });
      await values(concat(insert(1), items.distinct('_id')));
      const [write, read] = proxy.commands;
      expect([write.writeConcern.w, read.readConcern.level, read.$readPreference.mode]).to.eql([
        1,
        'majority',
        'nearest',
      ]);
    });
  });

  describe('after a failed operation', () => {
    it('sends no more of them when catchError swallows a duplicate key, and commits nothing', async () => {
      const { tm, insert, proxy } = await setUp();
      const work$ = concat(insert(1), insert(1).pipe(swallow), insert(2).pipe(swallow));
      const error = await failure(work$.pipe(transactional(tm, { retry: 3 })));
      expect(error).to.be.instanceOf(UnexpectedRollbackError);
      expect(error.cause.code).to.equal(11000);
      expect(proxy.names()).to.eql(['insert', 'insert', 'abortTransaction']);
      expect(await committed()).to.eql([]);
    });

    it('does not commit a write whose reply was lost, when catchError swallows that', async () => {
      const { tm, insert, proxy } = await setUp();
      const lose$ = defer(() => (proxy.inject('insert', { after: 'cut' }), insert(2))).pipe(swallow);
      expect(await failure(concat(insert(1), lose$).pipe(transactional(tm)))).to.be.instanceOf(
        UnexpectedRollbackError,
      );
      expect(await committed()).to.eql([]);
    });

    for (const [title, injection] of Object.entries({
      'a write conflict': { instead: REPLIES.writeConflict },
      'a network error': { after: 'cut' },
    })) {
      for (const handling of [map((x) => x), swallow]) {
        it(`retries ${title} that is ${handling === swallow ? 'swallowed' : 'let through'}`, async () => {
          const { tm, insert, items, proxy } = await setUp();
          proxy.inject('update', { ...injection, times: 2 });
          const work = ({ attempt }) =>
            concat(insert(attempt), items.updateOne({ _id: attempt }, { $set: { a: 1 } }).pipe(handling));
          await value(tm.execute(work, { retry: 2 }));
          expect(await committed()).to.eql([3]);
        });
      }
    }

    it('passes a conflict on when there is no retry', async () => {
      const { tm, insert, proxy } = await setUp();
      proxy.inject('insert', { instead: REPLIES.writeConflict });
      expect((await failure(insert(1).pipe(transactional(tm)))).codeName).to.equal('WriteConflict');
    });
  });

  describe('when it is unsubscribed', () => {
    for (const [title, write] of Object.entries({
      operation: ({ items }) => items.deleteMany(),
      'use() callback': ({ db, client }) =>
        db.use((session) => client.db().collection('item').deleteMany({}, { session })),
    })) {
      it(`kills the session of a running ${title}, keeps the socket, and never uses that session again`, async () => {
        const fixture = await setUp();
        const { tm, insert, proxy, client } = fixture;
        let closed = 0;
        client.on('connectionClosed', () => closed++);
        proxy.inject('delete', { hold: true });
        const run = watch(concat(insert(1), write(fixture)).pipe(transactional(tm)));
        await until('it runs', proxy.isHolding);
        run.unsubscribe();
        await tm.drain();
        await until('it has stopped', () => !proxy.isHolding());
        await value(insert(2).pipe(transactional(tm)));

        const sessions = proxy.commands
          .filter((command) => command.insert)
          .map(({ lsid }) => lsid.id.toString('hex'));
        expect(new Set(sessions).size).to.equal(2);
        expect(closed).to.equal(0);
        expect(await committed()).to.eql([2]);
      });
    }

    it('closes the socket of an operation outside a transaction, which has no session to kill', async () => {
      const { tm, items, proxy } = await setUp();
      proxy.inject('find', { hold: true });
      const run = watch(items.find().pipe(transactional(tm, { propagation: 'SUPPORTS' })));
      await until('it runs', proxy.isHolding);
      run.unsubscribe();
      await until('it has stopped', () => !proxy.isHolding());
      expect(proxy.names()).to.eql(['find']);
    });
  });
});

describeIfPresent('a standalone MongoDB', jongodbIsMissing, 'MongoAdapter on a standalone server', () => {
  it('says why there are no transactions, writes nothing in one, and works outside them', async () => {
    const server = await startStandaloneMongodb();
    const client = new MongoClient(server.url);
    afterSpec('pools', () => client.close().finally(server.stop));
    const db = new MongoAdapter(client);
    const items = db.collection('item');

    const error = await failure(
      items.insertOne({ n: 1 }).pipe(swallow, transactional(manage(db).tm, { name: 'order' })),
    );
    expect(error).to.be.instanceOf(UnsupportedTransactionOptionError);
    expect(error.message).to.match(/"order".*standalone.*--replSet/);
    expect(await value(items.insertOne({ n: 2 }).pipe(concatMap(() => items.distinct('n'))))).to.eql([2]);
  });
});
