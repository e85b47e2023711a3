import { expect } from 'chai';
import { finalize, lastValueFrom, map, type Observable, of } from 'rxjs';
import {
  batchIndexOf,
  BufferLimitError,
  CommitOutcomeUnknownError,
  currentTransaction,
  IllegalTransactionStateError,
  ReactiveTransactionManager,
  type Transaction,
  Transactional,
  transactional,
  type TransactionOptions,
  TransactionClosedError,
  TransactionTimeoutError,
  within,
} from '../../../lib';
import { RecordingAdapter } from '../../../lib/testing';

describe('batch(), on a recording adapter', () => {
  const boom = new Error('boom');
  let db: RecordingAdapter;
  let tm: ReactiveTransactionManager;
  const both = (): Observable<[number, string]> => db.batch([db.query<number>('a'), db.query<string>('b')]);
  const kept = (): string[] => db.committed.map(({ text }) => text);
  const errorOf = (source: Observable<unknown>): Promise<unknown> =>
    lastValueFrom(source).then(
      () => expect.fail('It did not fail.'),
      (error: unknown) => error,
    );

  beforeEach(() => {
    db = new RecordingAdapter({ isTransient: (error) => error === boom });
    tm = new ReactiveTransactionManager(db);
    db.answer('a', () => 1);
    db.answer('b', () => 'two');
  });

  it('is cold, has a transaction of its own outside one, and emits a tuple', async () => {
    const batch = both();
    expect(db.log).to.eql([]);
    expect(await lastValueFrom(batch)).to.eql([1, 'two']);
    expect(db.log).to.eql(['BEGIN', 'a', 'b', 'COMMIT']);
  });

  it('sends nothing for no statements', async () => {
    expect(await lastValueFrom(db.batch([]).pipe(transactional(tm)))).to.eql([]);
    expect(db.log).to.eql([]);
  });

  it('stops at the first failure, and says which statement that was', async () => {
    db.fail('b', boom);
    expect(await errorOf(db.batch([db.query('a'), db.query('b'), db.query('c')]))).to.equal(boom);
    expect(batchIndexOf(new Error('wrapped', { cause: boom }))).to.equal(1);
    expect(batchIndexOf(null)).to.equal(undefined);
    expect(db.log).to.eql(['BEGIN', 'a', 'b', 'ROLLBACK']);
  });

  it("refuses what does not come straight from the adapter's query()", () => {
    const piped = db.query('a').pipe(map(String));
    for (const bad of [piped, of(1), both(), undefined, 'a'])
      expect(() => db.batch([db.query('a'), bad as never])).to.throw(
        TypeError,
        /Statement 1 .* straight from/,
      );
    expect(() => db.batch([new RecordingAdapter().query('a')])).to.throw(TypeError, /another adapter/);
    expect(() => db.batch(db.query('a') as never)).to.throw(TypeError, /an array/);
  });

  it('is refused outside a transaction under requireTransaction', async () => {
    db = new RecordingAdapter({ requireTransaction: true });
    expect(await errorOf(both())).to.be.instanceOf(IllegalTransactionStateError);
    expect(db.log).to.eql([]);
  });

  it('is sent again by retry', async () => {
    db.fail('b', boom, { times: 1 });
    expect(await lastValueFrom(both().pipe(transactional(tm, { retry: 1 })))).to.eql([1, 'two']);
    expect(db.log).to.eql(['BEGIN', 'a', 'b', 'ROLLBACK', 'BEGIN', 'a', 'b', 'COMMIT']);
  });

  it('reports a refused COMMIT, and a lost reply', async () => {
    db.failCommit(boom);
    db.failCommit(boom, { outcome: 'unknown' });
    expect(await errorOf(both())).to.equal(boom);
    expect(await errorOf(both())).to.be.instanceOf(CommitOutcomeUnknownError);
  });

  for (const propagation of ['REQUIRED', 'SUPPORTS'] as const) {
    it(`is stopped by the timeout of a ${propagation} scope`, async () => {
      db.answer('b', () => new Promise(() => undefined));
      const options = { propagation, timeout: 20 };
      expect(await errorOf(tm.execute(both, options))).to.be.instanceOf(TransactionTimeoutError);
      expect(await errorOf(tm.execute(() => lastValueFrom(both()), options))).to.be.instanceOf(
        TransactionTimeoutError,
      );
      await tm.drain();
      expect(kept()).to.eql([]);
    });
  }

  describe('leaves the commit to its scope', () => {
    const after = (prepare: (tx: Transaction) => unknown, options?: TransactionOptions) =>
      tm.execute((tx) => (prepare(tx), both()), options);

    it('for a beforeCommit hook, which runs after it', async () => {
      await lastValueFrom(after((tx) => tx.beforeCommit(() => db.query('hook'))));
      expect(db.log).to.eql(['BEGIN', 'a', 'b', 'hook', 'COMMIT']);
    });

    it('for setRollbackOnly()', async () => {
      expect(await lastValueFrom(after((tx) => tx.setRollbackOnly()))).to.eql([1, 'two']);
      expect(db.log).to.eql(['BEGIN', 'a', 'b', 'ROLLBACK']);
    });

    it('for a statement that was issued behind it', async () => {
      await lastValueFrom(after(() => queueMicrotask(() => db.query('late').subscribe())));
      expect(db.log).to.eql(['BEGIN', 'a', 'b', 'late', 'COMMIT']);
    });

    it('for an Observable that was awaited and never subscribed', async () => {
      const forgetful = after(() => Promise.resolve(db.query('forgotten')));
      expect(await errorOf(forgetful)).to.be.instanceOf(IllegalTransactionStateError);
      expect(kept()).to.eql([]);
    });

    it('for an operator that passes its subscriber on', async () => {
      const failing = finalize(() => {
        throw boom;
      });
      await errorOf(both().pipe(failing, transactional(tm)));
      expect(kept()).to.eql([]);
    });

    it('for noRollbackFor', async () => {
      db.fail('b', boom);
      expect(await errorOf(both().pipe(transactional(tm, { noRollbackFor: [Error] })))).to.equal(boom);
      expect(kept()).to.eql(['a']);
    });

    it('for maxBuffered: 0', async () => {
      expect(await errorOf(both().pipe(transactional(tm, { maxBuffered: 0 })))).to.be.instanceOf(
        BufferLimitError,
      );
      expect(kept()).to.eql([]);
    });

    it("for emit: 'immediately'", async () => {
      const logAtEmission = both().pipe(
        transactional(tm, { emit: 'immediately' }),
        map(() => db.log),
      );
      expect(await lastValueFrom(logAtEmission)).to.eql(['BEGIN', 'a', 'b']);
    });

    it('when that scope has joined another', async () => {
      await errorOf(tm.execute(() => lastValueFrom(tm.execute(both)).then(() => Promise.reject(boom))));
      expect(db.log).to.eql(['BEGIN', 'a', 'b', 'ROLLBACK']);
    });
  });

  it('takes COMMIT along in every attempt of a decorated method, so that later work is refused', async () => {
    const late: Promise<unknown>[] = [];
    class Service {
      @Transactional(() => tm, { retry: 1 })
      save(): Observable<unknown> {
        const tx = currentTransaction();
        db.answer('a', () => void late.push(errorOf(db.query('late').pipe(within(tx)))));
        return both();
      }
    }
    db.fail('b', boom, { times: 1 });
    await lastValueFrom(new Service().save());
    expect(late).to.have.length(2);
    for (const error of await Promise.all(late)) expect(error).to.be.instanceOf(TransactionClosedError);
    expect(kept()).to.eql(['a', 'b']);
  });

  it('runs after onBegin, and before the after-hooks', async () => {
    tm = new ReactiveTransactionManager(db, { onBegin: () => db.query('first') });
    await lastValueFrom(tm.execute((tx) => (tx.afterCommit(() => db.query('then')), both())));
    expect(db.log).to.eql(['BEGIN', 'first', 'a', 'b', 'COMMIT', 'then']);
  });
});
