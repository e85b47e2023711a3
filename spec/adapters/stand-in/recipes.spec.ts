import { expect } from 'chai';
import { Mongoose, Schema } from 'mongoose';
import { concat } from 'rxjs';
import { transactional } from '../../../lib';
import { MongoAdapter } from '../../../lib/adapters/mongodb';
import { afterSpec, manage } from '../../support/clean-up';
import * as mongodb from '../../support/mongodb';
import { boom, boom$, failure, value } from '../../support/observe';
import { ORMS } from './orms';
import { SERVERS } from './servers';

for (const { name, dialect, describe: describeOn, setUpWithCallbacks, committed } of SERVERS) {
  describeOn(`a unit of work on TypeORM and ${name}`, () => {
    async function setUp() {
      const { db, tm } = setUpWithCallbacks({ max: 1 });
      const orm = await ORMS.TypeORM(db.pool, dialect);
      const unitOf = (tx) => {
        const pending: unknown[] = [];
        tx.beforeCommit(async () => {
          for (const id of pending.splice(0)) await orm.insert(id);
        });
        return pending;
      };
      return { tm, orm, unitOf };
    }

    it('is written at flush() and at the commit, inside the transaction', async () => {
      const { tm, orm, unitOf } = await setUp();
      await tm.run(async (tx) => {
        const pending = unitOf(tx);
        pending.push(1);
        expect(await orm.ids()).to.eql([]);
        await value(tx.flush());
        expect([await orm.ids(), await committed()]).to.eql([[1], []]);
        pending.push(2);
      });
      expect(await committed()).to.eql([1, 2]);
    });

    it('undoes what was flushed if its last write fails', async () => {
      const { tm, unitOf } = await setUp();
      const work = tm.run(async (tx) => {
        const pending = unitOf(tx);
        pending.push(1);
        await value(tx.flush());
        pending.push('x');
      });
      expect((await failure(work)).name).to.equal('QueryFailedError');
      expect(await committed()).to.eql([]);
    });
  });
}

mongodb.describeMongodb("Mongoose's own AsyncLocalStorage inside use()", () => {
  it('takes models that are given no session into the transaction', async () => {
    const mongoose = new Mongoose();
    mongoose.set('transactionAsyncLocalStorage', true);
    const options = { serverMonitoringMode: 'poll', autoCreate: false, autoIndex: false };
    await mongoose.connect((await mongodb.startProxy()).url, options);
    afterSpec('pools', () => mongoose.disconnect());
    const db = new MongoAdapter(mongoose.connection.getClient());
    const { tm } = manage(db);
    const Item = mongoose.model('Item', new Schema({ _id: Number }), 'item');
    const withModels = (work) =>
      db.use((session) => mongoose.transactionAsyncLocalStorage.run({ session }, async () => await work()));

    const write$ = concat(
      withModels(() => Item.create({ _id: 1 })),
      withModels(() => Item.insertMany([{ _id: 2 }])),
      withModels(async () => [await Item.countDocuments(), await mongodb.committed()]),
      withModels(() => Item.deleteOne({ _id: 1 })),
    );
    expect(await failure(concat(write$, boom$).pipe(transactional(tm)))).to.equal(boom);
    expect(await mongodb.committed()).to.eql([]);
    const seen = [];
    await write$.pipe(transactional(tm)).forEach((emitted) => seen.push(emitted));
    expect(seen[2]).to.eql([2, []]);
    expect(await mongodb.committed()).to.eql([2]);
  });
});
