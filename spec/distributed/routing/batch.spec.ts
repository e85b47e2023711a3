import { expect } from 'chai';
import { concat, type Observable } from 'rxjs';
import { batchIndexOf, transactional } from '../../../lib';
import { boom$, failure, value, values } from '../../support/observe';
import { setUp as setUpXa } from '../xa/fixture';
import { describeXa } from '../xa/sites';
import { setUpTenants, stored, withSecondSchema } from './tenants';

const inserts = (db, ...ids: number[]): Observable<unknown[]> =>
  db.batch(ids.map((id) => db.query(`insert into item (id) values (${id})`)));

describe("A RoutingAdapter's batch()", () => {
  withSecondSchema();

  for (const [title, options] of Object.entries({
    targets: (a, b) => ({ targets: { a, b } }),
    'an asynchronous lookup': (a, b) => ({ lookup: async (key) => ({ a, b })[key] }),
  })) {
    it(`runs on the member for its key, with COMMIT in the same write, given ${title}`, async () => {
      const { b, db, tm } = setUpTenants(options);
      const unanswered: string[] = [];
      b.wiretap.rewrite = (text) => {
        if (unanswered.push(text) === 1) queueMicrotask(() => unanswered.push('later'));
      };
      await value(inserts(db, 1, 2).pipe(transactional(tm), db.withKey('b')));
      expect(unanswered.slice(-2)).to.eql(['COMMIT', 'later']);
      await value(inserts(db, 3).pipe(db.withKey('a')));
      expect(batchIndexOf(await failure(inserts(db, 4, 3).pipe(db.withKey('a'))))).to.equal(1);
      expect(await stored()).to.eql({ a: [3], b: [1, 2] });
    });
  }

  it("lets a member's batch join, and refuses a member's statement in its own", async () => {
    const { a, b, db, tm } = setUpTenants();
    await value(inserts(a.db, 1).pipe(transactional(tm), db.withKey('a')));
    const error = await failure(inserts(b.db, 2).pipe(transactional(tm), db.withKey('a')));
    expect(error.message).to.include('another member');
    expect(() => db.batch([a.db.query('select 1')])).to.throw(TypeError, /another adapter/);
    expect(await stored()).to.eql({ a: [1], b: [] });
  });
});

describeXa('batch() under two-phase commit', () => {
  it('leaves the commit to the coordinator', async () => {
    const { dbs, tm, committed } = await setUpXa(['pg', 'pg2']);
    await value(inserts(dbs[0], 1).pipe(transactional(tm)));
    await values(concat(inserts(dbs[0], 2), inserts(dbs[1], 3, 4)).pipe(transactional(tm)));
    await failure(concat(inserts(dbs[0], 5), inserts(dbs[1], 6), boom$).pipe(transactional(tm)));
    expect(await committed()).to.eql([
      [1, 2],
      [3, 4],
    ]);
  });
});
