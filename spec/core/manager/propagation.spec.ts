import { expect } from 'chai';
import { catchError, concat, defer, EMPTY, map, of, Subject, takeUntil, timer } from 'rxjs';
import {
  currentTransaction,
  IllegalTransactionStateError,
  ReactiveTransactionManager,
  TransactionClosedError,
  transactional,
  TransactionTimeoutError,
  UnexpectedRollbackError,
  UnsupportedTransactionOptionError,
  within,
} from '../../../lib';
import { watched } from '../../support/clean-up';
import { setUp, SLEEP } from '../../support/fixture';
import {
  boom,
  boom$,
  deferred,
  failure,
  hang,
  step,
  swallow,
  value,
  values,
  watch,
} from '../../support/observe';
import { committed, look } from '../../support/server';

/** What a scope does with and without a transaction around it. */
const MODES = {
  REQUIRED: ['joins', 'begins'],
  REQUIRES_NEW: ['begins', 'begins'],
  NESTED: ['nests', 'begins'],
  SUPPORTS: ['joins', 'autocommits'],
  NOT_SUPPORTED: ['autocommits', 'autocommits'],
  MANDATORY: ['joins', 'is refused'],
  NEVER: ['is refused', 'autocommits'],
};

/** The rows when the inner scope writes 2 and ends so, and an outer one that commits writes 1 and 3. */
const INSIDE = {
  joins: { success: [1, 2, 3], error: [], unsubscription: [] },
  nests: { success: [1, 2, 3], error: [1, 3], unsubscription: [1, 3] },
  begins: { success: [1, 2, 3], error: [1, 3], unsubscription: [1, 3] },
  autocommits: { success: [1, 2, 3], error: [1, 2, 3], unsubscription: [1, 2, 3] },
  'is refused': { success: [1, 3], error: [1, 3], unsubscription: [1, 3] },
};

function innerScope({ tm, insert }, propagation, ending) {
  const leave = new Subject<void>();
  const errors: unknown[] = [];
  const last$ = { success: EMPTY, error: boom$, unsubscription: step(() => leave.next()) }[ending];
  const inner$ = concat(insert(2), last$).pipe(
    transactional(tm, { propagation }),
    takeUntil(leave),
    catchError((error) => step(() => errors.push(error))),
  );
  const checkError = (behaviour) => {
    if (behaviour === 'is refused') expect(errors[0]).to.be.instanceOf(IllegalTransactionStateError);
    else expect(errors).to.eql(ending === 'error' ? [boom] : []);
  };
  return { inner$, checkError };
}

for (const [propagation, [inside, outside]] of Object.entries(MODES)) {
  describe(`propagation ${propagation}`, () => {
    for (const ending of ['success', 'error', 'unsubscription']) {
      it(`${outside} with no outer transaction, on ${ending}`, async () => {
        const fixture = setUp();
        const { inner$, checkError } = innerScope(fixture, propagation, ending);
        await values(inner$);
        await fixture.tm.drain();
        checkError(outside);
        const isKept = outside === 'autocommits' || (outside === 'begins' && ending === 'success');
        expect(await committed()).to.eql(isKept ? [2] : []);
      });

      it(`${inside} inside an outer transaction, on ${ending}`, async () => {
        const fixture = setUp();
        const { tm, insert } = fixture;
        const { inner$, checkError } = innerScope(fixture, propagation, ending);
        const { error } = await watch(concat(insert(1), inner$, insert(3)).pipe(transactional(tm))).ended;
        await tm.drain();
        checkError(inside);
        expect(await committed()).to.eql(INSIDE[inside][ending]);
        if (inside === 'joins' && ending !== 'success') {
          expect(error).to.be.instanceOf(UnexpectedRollbackError);
          if (ending === 'error') expect(error.cause).to.equal(boom);
          else expect(error.cause.name).to.equal('AbortError');
        } else {
          expect(error).to.equal(undefined);
        }
      });
    }

    const isIndependent = inside === 'begins' || inside === 'autocommits';

    it(`${isIndependent ? 'keeps its work' : 'leaves no rows'} when the outer transaction then fails`, async () => {
      const fixture = setUp();
      const { inner$ } = innerScope(fixture, propagation, 'success');
      await failure(concat(fixture.insert(1), inner$, boom$).pipe(transactional(fixture.tm)));
      expect(await committed()).to.eql(isIndependent ? [2] : []);
    });

    it(`${isIndependent ? 'runs' : 'is refused'} where the transaction has ended`, async () => {
      const { tm, insert } = setUp();
      const ended = await tm.run((tx) => tx);
      const { error } = await watch(insert(1).pipe(transactional(tm, { propagation }), within(ended))).ended;
      expect(error?.constructor).to.equal(isIndependent ? undefined : TransactionClosedError);
      expect(await committed()).to.eql(isIndependent ? [1] : []);
    });
  });
}

describe('a joined scope', () => {
  it('shares the transaction, also under another manager of the same adapter', async () => {
    const { tm, db, insert } = setUp();
    const second = watched(new ReactiveTransactionManager(db));
    await values(concat(insert(1), insert(2).pipe(transactional(second))).pipe(transactional(tm)));
    expect(await look('select distinct xid from item')).to.have.length(1);
  });

  it('fails the owner when it calls setRollbackOnly()', async () => {
    const { tm, insert } = setUp();
    const error = await failure(
      tm.run(async (outer) => {
        await value(insert(1));
        await tm.run((tx) => tx.setRollbackOnly(), { name: 'check' });
        expect(outer.isRollbackOnly).to.equal(true);
      }),
    );
    expect(error).to.be.instanceOf(UnexpectedRollbackError);
    expect(error.message).to.include('"check"');
    expect(await committed()).to.eql([]);
  });

  it('is bounded by its own timeout, which cancels its statement and dooms the owner', async () => {
    const { tm, db, insert } = setUp();
    const inner$ = db.query(SLEEP).pipe(transactional(tm, { timeout: 30 }), swallow);
    const error = await failure(concat(insert(1), inner$).pipe(transactional(tm)));
    expect(error).to.be.instanceOf(UnexpectedRollbackError);
    expect(error.cause).to.be.instanceOf(TransactionTimeoutError);
  });

  it('leaves no timeout behind for the owner', async () => {
    const { tm, insert } = setUp();
    await values(
      concat(of(0).pipe(transactional(tm, { timeout: 100 })), timer(120), insert(1)).pipe(transactional(tm)),
    );
    expect(await committed()).to.eql([1]);
  });

  it('passes work that outlives it to the transaction, which is still open', async () => {
    const { tm, insert } = setUp();
    await failure(
      tm.run(async () => {
        const joined = await tm.run((tx) => tx);
        expect(await value(insert(1).pipe(within(joined)))).to.equal(1);
        throw boom;
      }),
    ).then((error) => expect(error).to.equal(boom));
    expect(await committed()).to.eql([]);
  });

  for (const [outer, inner, isAllowed] of [
    [undefined, 'READ_COMMITTED', true],
    [undefined, 'REPEATABLE_READ', false],
    ['REPEATABLE_READ', 'SERIALIZABLE', false],
    ['SERIALIZABLE', 'READ_COMMITTED', true],
  ] as const) {
    for (const propagation of ['REQUIRED', 'NESTED'] as const) {
      it(`is ${isAllowed ? 'let in' : 'refused'} asking for ${inner} in ${outer ?? 'the default'}, as ${propagation}`, async () => {
        const { tm, insert } = setUp();
        const inner$ = insert(1).pipe(transactional(tm, { isolation: inner, propagation }));
        const { error } = await watch(inner$.pipe(transactional(tm, { isolation: outer }))).ended;
        expect(error?.constructor).to.equal(isAllowed ? undefined : IllegalTransactionStateError);
        expect(await committed()).to.eql(isAllowed ? [1] : []);
      });
    }
  }
});

describe('the owner of a transaction', () => {
  it('rolls back, delivers its values and ends well after its own setRollbackOnly()', async () => {
    const { tm, insert } = setUp();
    const failingJoiner$ = boom$.pipe(transactional(tm), swallow);
    const work$ = tm.execute((tx) =>
      concat(
        insert(1),
        failingJoiner$,
        step(() => tx.setRollbackOnly()),
      ),
    );
    expect(await values(work$)).to.eql([1]);
    expect(await committed()).to.eql([]);
  });

  for (const propagation of ['REQUIRED', 'NESTED'] as const) {
    it(`rolls back if it completes while a ${propagation} child is open, and stops the child`, async () => {
      const { tm, insert } = setUp();
      const { hang$, reached } = hang();
      let child;
      const error = await failure(
        tm.run(async () => {
          child = failure(concat(insert(1), hang$).pipe(transactional(tm, { propagation, name: 'child' })));
          await reached;
        }),
      );
      expect(error).to.be.instanceOf(IllegalTransactionStateError);
      expect(error.message).to.include('"child"');
      expect(await child).to.be.instanceOf(TransactionClosedError);
      expect(await committed()).to.eql([]);
    });
  }

  it('does not wait for a REQUIRES_NEW child, which goes on by itself', async () => {
    const { tm, insert } = setUp();
    const goOn = deferred();
    let child;
    await tm.run(async () => {
      await value(insert(1));
      child = values(
        concat(goOn.promise, insert(2)).pipe(transactional(tm, { propagation: 'REQUIRES_NEW' })),
      );
    });
    goOn.resolve();
    await child;
    expect(await committed()).to.eql([1, 2]);
  });
});

describe('opening a scope', () => {
  for (const propagation of ['REQUIRED', 'NESTED', 'REQUIRES_NEW'] as const) {
    it(`allows 256 ${propagation} scopes inside one another, and no more`, async () => {
      const { tm, insert } = setUp();
      const nest = (depth) =>
        depth === 0 ? insert(1) : defer(() => nest(depth - 1)).pipe(transactional(tm, { propagation }));
      expect((await failure(nest(257))).message).to.include('More than 256 scopes');
      await values(nest(256));
      expect(await committed()).to.eql([1]);
    });
  }

  it('does not count scopes that have ended towards that limit', async () => {
    const { tm } = setUp();
    const done = deferred<number>();
    const next = (n: number) =>
      tm.run(() => void setImmediate(() => (n < 600 ? next(n + 1) : done.resolve(n))), {
        propagation: 'REQUIRES_NEW',
      });
    await next(1);
    expect(await done.promise).to.equal(600);
  });

  it('refuses a level that the database lacks, and sends nothing', async () => {
    const { tm, insert, counts } = setUp();
    const error = await failure(insert(1).pipe(transactional(tm, { isolation: 'SNAPSHOT' })));
    expect(error).to.be.instanceOf(UnsupportedTransactionOptionError);
    expect(error.message).to.include("'SNAPSHOT'").and.include("'REPEATABLE_READ'");
    expect(counts.acquired).to.equal(0);
  });

  it('lets REQUIRED begin afresh under NOT_SUPPORTED', async () => {
    const { tm } = setUp();
    const isNew$ = of(0).pipe(
      map(() => currentTransaction()?.isNew),
      transactional(tm),
      transactional(tm, { propagation: 'NOT_SUPPORTED' }),
      transactional(tm),
    );
    expect(await value(isNew$)).to.equal(true);
  });
});
