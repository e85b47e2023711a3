import { expect } from 'chai';
import knex from 'knex';
import { concat, concatMap, Subject, take } from 'rxjs';
import { reportLongTransactions, TransactionClosedError, transactional } from '../../../lib';
import { setUpTenants, stored, withSecondSchema } from '../../distributed/routing/tenants';
import { setUp } from '../../support/fixture';
import { boom, boom$, deferred, failure, value, values, watch } from '../../support/observe';
import { committed } from '../../support/server';
import { compile } from './compile';

const service = (source: string, scope: object) => compile(source, scope, true, 'new Service()');

describe('a call of a @Transactional method', () => {
  it('starts a lazy thenable, such as a query builder, inside the transaction', async () => {
    const fixture = setUp();
    const builder = knex({ client: 'pg' })('item').connection(fixture.db.pool).insert({ id: 1 });
    const bank = service(
      `class Service {
        @Transactional(tm) write() {
          currentTransaction().beforeCommit(() => boom$);
          return builder;
        }
      }`,
      { ...fixture, builder },
    );
    expect(await failure(bank.write())).to.equal(boom);
    expect(await committed()).to.eql([]);
  });

  it("loses nothing of a hot source, and keeps it out of the emitter's transaction", async () => {
    const fixture = setUp();
    const hot = new Subject<number>();
    const bank = service(
      'class Service { @Transactional(tm) copy(ids$) { return ids$.pipe(concatMap(insert)); } }',
      { ...fixture, concatMap },
    );
    const run = watch(bank.copy(hot.pipe(take(2))));
    hot.next(1);
    await failure(fixture.tm.execute(() => (hot.next(2), boom$)));
    await run.ended;
    expect(await committed()).to.eql([1, 2]);
  });

  it("leaves its caller's Observable free to join the subscriber, if it only returns a value", async () => {
    const fixture = setUp();
    const bank = service(
      `@Transactional(tm) class Service {
        double(id) { return id * 2; }
        write(id) { return insert(this.double(id)); }
      }`,
      fixture,
    );
    await values(concat(bank.write(1), bank.write(2)).pipe(transactional(fixture.tm)));
    expect(await committed()).to.eql([2, 4]);
  });

  it("puts what a plain method leaves running in its caller's transaction, or refuses it", async () => {
    const fixture = setUp();
    const bank = service(
      `class Service {
        @Transactional(tm) start(id) { return [Promise.resolve().then(() => value(insert(id)))]; }
      }`,
      fixture,
    );
    expect(await failure(bank.start(1)[0])).to.be.instanceOf(TransactionClosedError);
    await failure(fixture.tm.run(() => bank.start(2)[0].then(() => Promise.reject(boom))));
    await fixture.tm.run(() => bank.start(3)[0]);
    expect(await committed()).to.eql([3]);
  });

  it('hands out no plain value ahead of an inner call', async () => {
    const heard = deferred();
    const fixture = setUp();
    const bank = service(
      `@Transactional(tm) class Service {
        hooked() { currentTransaction().afterCommit(heard.resolve); return 'done'; }
        hasty() { this.write().catch(() => {}); return 'done'; }
        async write() { await null; await value(insert(2)); }
      }`,
      { ...fixture, heard },
    );
    expect(bank.hooked()).to.equal('done');
    await heard.promise;
    expect(() => bank.hasty()).to.throw(TypeError, 'plain value');
    await fixture.tm.drain();
    expect(await committed()).to.eql([]);
  });

  const EAGER = `class Service {
    @Transactional(tm) early(id) { insert(id).subscribe({ error() {} }); return from([id]); }
    @Transactional(tm) hooked(work$) { currentTransaction().afterCommit(() => {}); return work$; }
    @Transactional(tm) lazy(id) { return insert(id); }
    @Transactional(tm) async awaited(id) { await value(insert(id)); }
    @Transactional(tm) plain() { return 'plain'; }
  }`;

  it("keeps the subscriber's transaction on another database, though its own scope opened early", async () => {
    const [own, other] = [setUp(), setUp()];
    const work$ = service(EAGER, own).hooked(other.insert(1));
    expect(await failure(concat(work$, boom$).pipe(transactional(other.tm)))).to.equal(boom);
    expect(await committed()).to.eql([]);
  });

  it('is reported with the line that called it, when it stays open', async () => {
    const fixture = setUp();
    const bank = service('class Service { @Transactional(tm) wait() { return NEVER; } }', fixture);
    const report = deferred<{ stack: string }>();
    const stop = reportLongTransactions({ threshold: 1, onReport: report.resolve });
    const run = watch(
      (function theCaller() {
        return bank.wait();
      })(),
    );
    const { stack } = await report.promise;
    stop();
    run.unsubscribe();
    expect(stack).to.include('theCaller');
  });

  describe('on a RoutingAdapter', () => {
    withSecondSchema();

    it("takes the subscriber's key, or the caller's if it is async, and needs none for a plain value", async () => {
      const { db, ...fixture } = setUpTenants();
      const bank = service(EAGER, fixture);
      await value(bank.lazy(1).pipe(db.withKey('b')));
      await db.runWithKey('a', () => bank.awaited(2));
      await db.runWithKey('b', () => value(bank.early(3)));
      expect([await stored(), bank.plain()]).to.eql([{ a: [2], b: [1, 3] }, 'plain']);
    });

    it('rolls back early work if it is then subscribed with another key', async () => {
      const { db, ...fixture } = setUpTenants((a, b) => ({ targets: { a, b }, defaultKey: 'a' }));
      const bank = service(EAGER, fixture);
      for (const work of [() => bank.early(1), () => bank.hooked(fixture.insert(2))]) {
        expect((await failure(work().pipe(db.withKey('b')))).message).to.include('another routing key');
      }
      await value(bank.hooked(fixture.insert(3)).pipe(db.withKey('a')));
      expect(await stored()).to.eql({ a: [3], b: [] });
    });
  });
});
