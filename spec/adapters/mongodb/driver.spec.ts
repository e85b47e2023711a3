import { expect } from 'chai';
import { concat } from 'rxjs';
import { transactional, UnsupportedTransactionOptionError } from '../../../lib';
import { committed, describeMongodb, look, setUp } from '../../support/mongodb';
import { boom, boom$, failure, ids, value } from '../../support/observe';
import { until } from '../../support/server';

describeMongodb("the MongoDB driver's private members", () => {
  describe('when a session lacks one', () => {
    async function setUpUnknown() {
      const fixture = await setUp();
      const startSession = fixture.client.startSession.bind(fixture.client);
      fixture.client.startSession = (options) => {
        const session = startSession(options);
        delete session.serverSession.isDirty;
        return session;
      };
      return fixture;
    }

    it("give way to the driver's own commit and abort", async () => {
      const { tm, insert, proxy } = await setUpUnknown();
      await value(insert(1).pipe(transactional(tm)));
      expect(await failure(concat(insert(2), boom$).pipe(transactional(tm)))).to.equal(boom);
      expect([await committed(), proxy.openTransactions()]).to.eql([[1], 0]);
    });

    it('make use() refuse a transaction, and still work outside one', async () => {
      const { tm, db, client } = await setUpUnknown();
      const write$ = db.use((session) => client.db().collection('item').insertOne({ _id: 1 }, { session }));
      const error = await failure(write$.pipe(transactional(tm)));
      expect(error).to.be.instanceOf(UnsupportedTransactionOptionError);
      expect(await committed()).to.eql([]);
      await value(write$);
      expect(await committed()).to.eql([1]);
    });
  });

  for (const propagation of ['REQUIRED', 'SUPPORTS'] as const) {
    it(`free a cursor that use() leaves unread under ${propagation}, which fails a late reader`, async () => {
      await look().insertMany(ids(3).map((_id) => ({ _id })));
      const { tm, db, client, proxy } = await setUp();
      const open$ = db.use(async (session) => {
        const cursor = client.db().collection('item').find({}, { session, batchSize: 1 });
        await cursor.next();
        return cursor;
      });
      const cursor = await value(open$.pipe(transactional(tm, { propagation })));
      await until('the session has ended', () => client.s.activeSessions.size === 0);
      expect(client.s.activeCursors.size).to.equal(0);
      expect(proxy.names()).to.eql([
        'find',
        propagation === 'REQUIRED' ? 'commitTransaction' : 'killCursors',
      ]);
      expect((await failure(cursor.toArray())).name).to.equal('MongoExpiredSessionError');
    });
  }
});
