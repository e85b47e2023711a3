import { expect } from 'chai';
import { currentTransaction, Transactional } from '../../../lib';
import { failure, values } from '../../support/observe';
import { setUpTenants, stored, withSecondSchema } from './tenants';

describe('A @Transactional method on a RoutingAdapter', () => {
  withSecondSchema();

  for (const propagation of ['REQUIRED', 'REQUIRES_NEW', 'NOT_SUPPORTED'] as const)
    it(`is refused under ${propagation} if it began with one key and is subscribed with another`, async () => {
      const { db, tm, insert } = setUpTenants((a, b) => ({ targets: { a, b }, defaultKey: 'a' }));
      class Items {
        @Transactional(tm, { propagation })
        add(id: number, beginsEarly: boolean) {
          if (beginsEarly) currentTransaction();
          return insert(id);
        }
      }
      const items = new Items();
      await values(items.add(1, false).pipe(db.withKey('b')));
      await values(items.add(2, true).pipe(db.withKey('a')));
      const error = await failure(items.add(3, true).pipe(db.withKey('b')));
      expect(error.code).to.equal('ILLEGAL_TRANSACTION_STATE');
      expect(await stored()).to.eql({ a: [2], b: [1] });
    });
});
