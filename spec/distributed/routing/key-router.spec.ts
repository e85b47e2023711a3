import { expect } from 'chai';
import { concat, concatMap, defer, ignoreElements, of } from 'rxjs';
import { transactional, within } from '../../../lib';
import { boom, boom$, failure, value, values } from '../../support/observe';
import { ORMS } from '../../adapters/stand-in/orms';
import { setUpTenants, stored, withSecondSchema } from './tenants';

const withDefault = (a, b) => ({ targets: { a, b }, defaultKey: 'a' });

describe("A RoutingAdapter's key", () => {
  withSecondSchema();

  for (const begin of ['lazy', 'eager'] as const)
    it(`goes on with a manual transaction, begun ${begin}, that passes through withKey()`, async () => {
      const { db, tm, insert } = setUpTenants(withDefault);
      const manual = (id, end) =>
        tm.getTransaction({ begin }).pipe(
          db.withKey('b'),
          concatMap((tx) => concat(insert(id).pipe(ignoreElements()), tm[end](tx))),
          concatMap(() => insert(id + 10)),
        );
      await values(concat(manual(1, 'commit'), manual(2, 'rollback')));
      expect(await stored()).to.eql({ a: [11, 12], b: [1] });
    });

  it('goes on with a manual transaction through two routers, and then gives way to the outer key', async () => {
    const { db, tm, insert } = setUpTenants();
    const other = setUpTenants();
    await values(
      tm.getTransaction().pipe(
        db.withKey('b'),
        other.db.withKey('a'),
        concatMap((tx) => concat(insert(1).pipe(ignoreElements()), tm.commit(tx))),
        concatMap(() => insert(2)),
        db.withKey('a'),
      ),
    );
    expect(await stored()).to.eql({ a: [2], b: [1] });
  });

  it('does not keep a manual transaction from being awaited and used with within()', async () => {
    const { db, tm, insert } = setUpTenants(withDefault);
    const tx = await value(tm.getTransaction().pipe(db.withKey('b')));
    await values(concat(insert(1), insert(2).pipe(within(tx)), tm.commit(tx)));
    expect(await stored()).to.eql({ a: [1], b: [2] });
  });

  it('comes with within() from an open scope that has no transaction', async () => {
    const { db, tm, insert } = setUpTenants(withDefault);
    const tx = await value(tm.getTransaction({ propagation: 'SUPPORTS' }).pipe(db.withKey('b')));
    await values(concat(insert(1), insert(2).pipe(transactional(tm))).pipe(within(tx)));
    await value(tm.commit(tx));
    expect(await stored()).to.eql({ a: [], b: [1, 2] });
  });

  it("does not take a statement round another member's transaction, to a routed one further out", async () => {
    const { b, tm, insert } = setUpTenants(withDefault);
    for (const work$ of [insert(1), insert(1).pipe(transactional(tm))]) {
      const inner$ = work$.pipe(transactional(b.tm, { propagation: 'REQUIRES_NEW' }));
      expect((await failure(inner$.pipe(transactional(tm)))).code).to.equal('ILLEGAL_TRANSACTION_STATE');
    }
    expect(await stored()).to.eql({ a: [], b: [] });
  });

  it("lets an ORM on its member's pool join, and refuses one on another member's", async () => {
    const { a, b, db, tm } = setUpTenants(withDefault);
    const orms = new Map([a, b].map((tenant) => [tenant.db, ORMS.Kysely(tenant.db.pool, 'pg')]));
    const save = (member, id) => defer(() => orms.get(member).transaction((trx) => trx.insert(id)));
    const onB = (...steps) => concat(...steps).pipe(transactional(tm), db.withKey('b'));
    const routed = (id) => db.route((member) => save(member, id));
    await values(onB(routed(1)));
    expect(await failure(onB(routed(2), boom$))).to.equal(boom);
    expect((await failure(onB(of(0), save(a.db, 3)))).code).to.equal('ILLEGAL_TRANSACTION_STATE');
    expect(await stored()).to.eql({ a: [], b: [1] });
  });
});
