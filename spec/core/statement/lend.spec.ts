import { expect } from 'chai';
import { Client } from 'pg';
import { catchError, concat, concatMap, EMPTY, merge, NEVER, of, Subject, take, takeUntil } from 'rxjs';
import {
  currentTransaction,
  IllegalTransactionStateError,
  transactional,
  TransactionClosedError,
  UnexpectedRollbackError,
  within,
} from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom, boom$, deferred, failure, hang, value, values, watch } from '../../support/observe';
import { committed, look, terminate } from '../../support/server';

const NESTED = { propagation: 'NESTED' } as const;
const write = (client, id) => client.query('insert into item values ($1)', [id]);

describe('use', () => {
  it("lends the transaction's own client", async () => {
    const { tm, db, insert } = setUp();
    const lent$ = db.use(async (client) => (await write(client, 2), client instanceof Client));
    expect(await values(concat(insert(1), lent$).pipe(transactional(tm)))).to.eql([1, true]);
    expect(await look('select count(*)::int from item group by xid')).to.eql([{ count: 2 }]);
  });

  it('lends a pooled client outside a transaction', async () => {
    const { db } = setUp();
    await values(db.use((client) => write(client, 1)));
    expect(await committed()).to.eql([1]);
  });

  it("emits a value, a Promise's result or an Observable's values, and passes on errors", async () => {
    const { db } = setUp();
    expect(await values(db.use(() => [1, 2]))).to.eql([[1, 2]]);
    expect(await values(db.use(async () => undefined))).to.eql([undefined]);
    expect(await values(db.use(() => of(1, 2)))).to.eql([1, 2]);
    expect(await values(db.use(() => concat(of(1), NEVER)).pipe(take(1)))).to.eql([1]);
    expect(await failure(db.use(() => boom$))).to.equal(boom);
    expect(await failure(db.use(() => JSON.parse('')))).to.be.instanceOf(SyntaxError);
  });

  it('is one statement: others wait until the callback is done', async () => {
    const { tm, db, sent } = setUp();
    const lent$ = db.use(async (client) => {
      await client.query('select 1');
      await new Promise(setImmediate);
      await client.query('select 2');
    });
    await values(merge(lent$, db.query('select 3')).pipe(transactional(tm)));
    expect(sent).to.eql(['BEGIN', 'select 1', 'select 2', 'select 3', 'COMMIT']);
  });

  it("runs the callback's own statements and scopes at once, in the same transaction", async () => {
    const { tm, db, insert } = setUp({ max: 1 });
    const lent$ = db.use(async (client) => {
      await value(insert(1));
      await failure(concat(insert(2), boom$).pipe(transactional(tm, { propagation: 'NESTED' })));
      await value(insert(3).pipe(transactional(tm)));
      await value(db.use((inner) => write(inner, 4)));
      await write(client, 5);
    });
    await values(merge(lent$, insert(6)).pipe(transactional(tm)));
    expect(await committed()).to.eql([1, 3, 4, 5, 6]);
  });

  it('does not wait for itself when the callback goes through an outer scope of its transaction', async () => {
    const { tm, db, insert } = setUp();
    await tm.run((outer) => {
      outer.beforeCommit(() => db.query('insert into item values (2) on conflict do nothing'));
      return values(
        db.use(() => concat(insert(1).pipe(within(outer)), outer.flush())).pipe(transactional(tm)),
      );
    });
    expect(await committed()).to.eql([1, 2]);
  });

  it('refuses work for an outer scope from inside a savepoint, which would wait for it', async () => {
    const { tm, db, insert } = setUp();
    const work$ = tm.execute((outer) =>
      db.use(() => insert(1).pipe(within(outer))).pipe(transactional(tm, NESTED)),
    );
    expect(await failure(work$)).to.be.instanceOf(IllegalTransactionStateError);
  });

  for (const propagation of ['NESTED', 'REQUIRES_NEW'] as const) {
    for (const outer of ['REQUIRED', 'SUPPORTS'] as const) {
      it(`refuses the client in a ${propagation} scope that the callback opened under ${outer}`, async () => {
        const { tm, db } = setUp();
        const lent$ = db.use((client) => failure(tm.run(() => write(client, 1), { propagation })));
        const error = await value(lent$.pipe(transactional(tm, { propagation: outer })));
        expect(error).to.be.instanceOf(IllegalTransactionStateError);
        expect(await committed()).to.eql([]);
      });
    }
  }

  for (const depth of ['its own', "an inner callback's"]) {
    it(`refuses the client beside ${depth} open savepoint, whose rollback would undo its write`, async () => {
      const { tm, db, insert } = setUp();
      const lent$ = db.use(async (client) => {
        const { hang$, reached } = hang();
        const nested$ = concat(insert(1), hang$).pipe(transactional(tm, NESTED));
        const nested = watch(depth === 'its own' ? nested$ : db.use(() => nested$));
        await reached;
        return failure(write(client, 2)).finally(nested.unsubscribe);
      });
      expect(await value(lent$.pipe(transactional(tm)))).to.be.instanceOf(IllegalTransactionStateError);
    });
  }

  for (const fails of [false, true]) {
    it(`commits ${fails ? 'none' : 'all'} of an unsubscribed callback that ${fails ? 'fails' : 'finishes'}`, async () => {
      const { tm, db, insert } = setUp();
      const started = new Subject<void>();
      const lent$ = db.use(async () => {
        await value(insert(1));
        started.next();
        await new Promise(setImmediate);
        await value(fails ? boom$ : insert(2).pipe(transactional(tm)));
      });
      const { error } = await watch(lent$.pipe(takeUntil(started), transactional(tm))).ended;
      expect(error?.cause).to.equal(fails ? boom : undefined);
      expect(await committed()).to.eql(fails ? [] : [1, 2]);
    });
  }

  it('lets an unsubscribed callback keep a scope open, and runs the hooks that it adds', async () => {
    const { tm, db, insert } = setUp();
    const started = new Subject<void>();
    const lent$ = db.use(() =>
      tm.run(async (tx) => {
        await value(insert(1));
        started.next();
        await new Promise(setImmediate);
        tx.beforeCommit(() => insert(2));
        tx.afterCommit(() => insert(3));
      }),
    );
    await values(lent$.pipe(takeUntil(started), transactional(tm)));
    expect(await committed()).to.eql([1, 2, 3]);
  });

  for (const [when, callback] of Object.entries({
    'is still running': ({ tm }) => NEVER.pipe(transactional(tm, NESTED)),
    'has returned': ({ tm }) => value(tm.getTransaction(NESTED)),
  })) {
    it(`limits the wait behind an idle savepoint of a callback that ${when}`, async () => {
      const fixture = setUp({ adapter: { acquireTimeout: 200 } });
      const { tm, db, insert, pool } = fixture;
      await pool.query('select');
      const work$ = merge(
        db.use(() => callback(fixture)),
        when === 'has returned' ? EMPTY : insert(1),
      );
      expect((await failure(work$.pipe(transactional(tm)))).code).to.equal('CANNOT_CREATE_TRANSACTION');
    });
  }

  it('refuses a commit() from inside, which would wait for the callback', async () => {
    const { tm, db } = setUp();
    const tx = await value(tm.getTransaction());
    expect(await failure(db.use(() => tm.commit(tx)).pipe(within(tx)))).to.be.instanceOf(
      IllegalTransactionStateError,
    );
    await value(tm.commit(tx));
  });

  it('errors when its connection dies outside a transaction', async () => {
    const { db } = setUp();
    const listening$ = db.use((client) => terminate(client.processID).then(() => NEVER));
    expect((await failure(listening$)).code).to.equal('57P01');
  });

  it('lets the statements that its values trigger follow it', async () => {
    const { tm, db, insert } = setUp();
    await values(db.use(() => of(1, 2)).pipe(concatMap(insert), transactional(tm)));
    expect(await committed()).to.eql([1, 2]);
  });

  it("calls pg's callbacks in the context of the transaction", async () => {
    const { tm, db } = setUp();
    const name$ = db.use(
      (client) => new Promise((done) => client.query('select', () => done(currentTransaction()?.name))),
    );
    expect(await value(name$.pipe(transactional(tm, { name: 'own' })))).to.equal('own');
  });

  it('waits for a query that the callback did not await, and notices its failure', async () => {
    const { tm, db } = setUp();
    const careless$ = db.use((client) => void client.query('select 1/0').catch(() => undefined));
    const error = await failure(careless$.pipe(transactional(tm)));
    expect(error).to.be.instanceOf(UnexpectedRollbackError);
    expect(error.cause.code).to.equal('22012');
  });

  it("keeps a client that was smuggled out from writing in someone else's transaction", async () => {
    const { tm, db, insert } = setUp({ max: 1 });
    const smuggled = await value(db.use((client) => client).pipe(transactional(tm)));
    await tm.run(async () => {
      await value(insert(1));
      expect(await failure(write(smuggled, 2))).to.be.instanceOf(TransactionClosedError);
      expect(await new Promise((done) => smuggled.query('select', done))).to.be.instanceOf(
        TransactionClosedError,
      );
      expect(() => smuggled.query({ submit() {} })).to.throw(TransactionClosedError);
    });
    expect(await committed()).to.eql([1]);
  });

  it('takes the client from a callback that is still running when its scope is cancelled', async () => {
    const { tm, db } = setUp();
    const [paused, goOn, late] = [deferred(), deferred(), deferred<unknown>()];
    const lent$ = db.use(async (client) => {
      await write(client, 1);
      paused.resolve();
      await goOn.promise;
      late.resolve(failure(write(client, 2)));
    });
    const run = watch(lent$.pipe(transactional(tm)));
    await paused.promise;
    run.unsubscribe();
    await tm.drain();
    goOn.resolve();
    expect(await late.promise).to.be.instanceOf(TransactionClosedError);
    expect(await committed()).to.eql([]);
  });

  it('does not let the callback release or end the client', async () => {
    const { tm, db, insert } = setUp();
    const errors: unknown[] = [];
    const attempt = (method) =>
      db.use((client) => client[method]()).pipe(catchError((error) => (errors.push(error), EMPTY)));
    await values(concat(attempt('release'), attempt('end'), insert(1)).pipe(transactional(tm)));
    expect(errors.map((error) => error.constructor)).to.eql([
      IllegalTransactionStateError,
      IllegalTransactionStateError,
    ]);
    expect(await committed()).to.eql([1]);
  });
});
