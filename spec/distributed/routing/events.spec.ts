import { expect } from 'chai';
import { concatMap, mergeMap, Subject } from 'rxjs';
import { keepContext, whenCommitted, within } from '../../../lib';
import { value, values } from '../../support/observe';
import { setUpTenants, stored, withSecondSchema } from './tenants';

describe('An event of a routed transaction', () => {
  withSecondSchema();

  it("reaches its listener with the transaction's key, also from code that came in by within()", async () => {
    const { db, tm, insert } = setUpTenants((a, b) => ({ targets: { a, b }, defaultKey: 'a' }));
    const events = new Subject<number>();
    const heard = values(events.pipe(whenCommitted(), mergeMap(insert)));
    await db.runWithKey('b', () => tm.run(() => events.next(1)));
    const tx = await value(tm.getTransaction().pipe(db.withKey('b')));
    await within(tx, () => events.next(2));
    await value(tm.commit(tx));
    events.complete();
    await heard;
    expect(await stored()).to.eql({ a: [], b: [1, 2] });
  });

  it("goes to its own tenant behind another's in a concatMap, if the listener sets the key", async () => {
    const { db, tm, insert } = setUpTenants();
    const events = new Subject<{ key: string; id: number }>();
    const heard = values(
      events.pipe(
        whenCommitted(),
        concatMap(({ key, id }) => insert(id).pipe(db.withKey(key))),
        keepContext(),
      ),
    );
    const publish = (key, id) => db.runWithKey(key, () => tm.run(() => events.next({ key, id })));
    await Promise.all([publish('a', 1), publish('b', 2)]);
    events.complete();
    await heard;
    expect(await stored()).to.eql({ a: [1], b: [2] });
  });
});
