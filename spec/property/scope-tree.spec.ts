import { expect } from 'chai';
import fc from 'fast-check';
import {
  catchError,
  concat,
  concatMap,
  defer,
  EMPTY,
  finalize,
  fromEvent,
  identity,
  merge,
  NEVER,
  range,
  Subject,
  takeUntil,
  throwError,
} from 'rxjs';
import { currentTransaction, keepContext, transactional } from '../../lib';
import { PG_PATHS, setUp, SLEEP } from '../support/fixture';
import { boom$, step, swallow, values, watch } from '../support/observe';
import { committed, look, until } from '../support/server';
import { predict } from './model';
import { carelessTrees, scopeTrees, type Tree } from './scope-tree';

const SEED = Number(process.env.PROPERTY_SEED ?? 1);
const RUNS = Number(process.env.PROPERTY_RUNS ?? 200);

/** Turns a tree into the Observable that a user would write for it. */
function build(tree: Tree, fixture) {
  const { tm, db, insert } = fixture;
  // Swallowed, so that it does not matter whether a concurrent sibling had failed the transaction first.
  if ('id' in tree) return insert(tree.id).pipe(swallow);

  const { propagation, begin, style, ending } = tree;
  const leave = new Subject<void>();
  const ending$ = {
    complete: EMPTY,
    throw: boom$,
    'sql-error': db.query('select 1/0'),
    'swallowed-sql-error': db.query('select 1/0').pipe(swallow),
    cancel: concat(
      step(() => leave.next()),
      NEVER,
    ),
    'cancel-statement': merge(
      db.query(SLEEP).pipe(swallow),
      step(() => setImmediate(() => leave.next())),
      NEVER,
    ),
    'rollback-only': step(() => currentTransaction()?.setRollbackOnly()),
  }[ending];

  const children = tree.children.map((child) => {
    const child$ = build(child, fixture);
    if ('id' in child) return child$;
    if (child.isForgotten) return step(() => watch(child$.pipe(keepContext())));
    return child.isCaught ? child$.pipe(swallow) : child$;
  });
  const body$ = concat(tree.isConcurrent ? allSettled(children) : concat(...children), ending$);
  const options = { propagation, begin };

  if (style === 'operator') return body$.pipe(transactional(tm, options), takeUntil(leave));
  // Neither of the other styles ends by unsubscription, so a signal stands in for it.
  return defer(() => {
    const controller = new AbortController();
    const withSignal = { ...options, signal: controller.signal };
    const cancellable$ = (tx) => body$.pipe(takeUntil(fromEvent(tx.signal, 'abort')));
    const manual$ = (tx) =>
      concat(cancellable$(tx), tm.commit(tx)).pipe(
        catchError((error) =>
          concat(
            tm.rollback(tx),
            throwError(() => error),
          ),
        ),
      );
    const scope$ =
      style === 'run'
        ? defer(() => tm.run((tx) => values(cancellable$(tx).pipe(keepContext())), withSignal))
        : tm.getTransaction(withSignal).pipe(concatMap(manual$));
    return scope$.pipe(
      takeUntil(leave),
      finalize(() => controller.abort()),
    );
  });
}

function allSettled(sources) {
  const errors: unknown[] = [];
  const noting = catchError((error) => step(() => errors.push(error)));
  return concat(
    merge(...sources.map((source) => source.pipe(noting))),
    defer(() => (errors.length > 0 ? throwError(() => errors[0]) : EMPTY)),
  );
}

for (const [path, setup] of Object.entries(PG_PATHS))
  describe(`a random tree of scopes, ${path},`, function () {
    this.timeout(30_000 + RUNS * 300);

    function forAll(arbitraries, check) {
      const fixture = setUp({ ...setup, max: 80 });
      const { tm, pool, wiretap } = fixture;
      const settled = async () => {
        await tm.drain();
        await until('autocommit statements have finished', () => pool.idleCount === pool.totalCount);
      };
      const property = fc.asyncProperty(...arbitraries, (...args) => check({ ...fixture, settled }, ...args));
      const reset = async () => {
        wiretap.rewrite = identity;
        await look('delete from item');
      };
      return fc.assert(property.beforeEach(reset), { seed: SEED, numRuns: RUNS });
    }

    it('commits the rows that the model predicts, and ends as it predicts', () =>
      forAll([scopeTrees], async (fixture, tree) => {
        const { completed } = await watch(build(tree, fixture)).ended;
        await fixture.settled();
        const { succeeds, rows } = predict(tree);
        expect({ succeeds: completed, rows: await committed() }).to.eql({ succeeds, rows });
      }));

    it('makes each predicted commit whole or not at all, and no other, when cancelled at a random moment', () =>
      forAll([scopeTrees, fc.nat(30)], async (fixture, tree, countdown) => {
        const leave = new Subject<void>();
        fixture.wiretap.rewrite = () => void (countdown-- === 0 && queueMicrotask(() => leave.next()));
        await watch(build(tree, fixture).pipe(takeUntil(leave))).ended;
        await fixture.settled();
        const rows = await committed();
        const made = predict(tree).commits.filter((commit) => commit.some((id) => rows.includes(id)));
        expect(rows).to.have.members(made.flat());
      }));

    it('lets no statement out of its transaction when scopes are not waited for', () =>
      forAll([carelessTrees, fc.nat(8)], async (fixture, tree, roundTrips) => {
        const { tm, db, sent, settled } = fixture;
        const linger$ = range(0, roundTrips).pipe(concatMap(() => db.query('select').pipe(swallow)));
        sent.length = 0;
        const work$ = concat(
          step(() => watch(build(tree, fixture).pipe(keepContext()))),
          linger$,
        );
        const { completed } = await watch(work$.pipe(transactional(tm))).ended;
        await settled();
        expect(await look('select distinct xid from item')).to.have.length.at.most(completed ? 1 : 0);
        expect(sent.slice(0, -1).filter((text) => text === 'COMMIT' || text === 'ROLLBACK')).to.eql([]);
      }));
  });
