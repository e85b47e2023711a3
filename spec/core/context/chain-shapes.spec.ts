import { AsyncResource } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import { expect } from 'chai';
import {
  asapScheduler,
  concat,
  concatMap,
  defer,
  fromEvent,
  groupBy,
  ignoreElements,
  map,
  merge,
  mergeMap,
  Observable,
  observeOn,
  of,
  retry,
  share,
  shareReplay,
  Subject,
  take,
  timer,
} from 'rxjs';
import { currentTransaction, keepContext, transactional, within } from '../../../lib';
import { setUp } from '../../support/fixture';
import { boom$, step, value, values } from '../../support/observe';
import { look } from '../../support/server';

const tick = () => new Promise(setImmediate);

const passThrough = (source) =>
  new Observable((subscriber) =>
    source.subscribe({
      next: (emitted) => subscriber.next(emitted),
      error: (error) => subscriber.error(error),
      complete: () => subscriber.complete(),
    }),
  );

/** Each shape runs `q` once. `elsewhere` calls its argument where `hot` is fed from. */
const SHAPES: Record<string, (parts) => Observable<unknown>> = {
  'a synchronous source': ({ q }) => of(1).pipe(concatMap(q)),
  'a timer': ({ q }) => timer(1).pipe(concatMap(q)),
  'an async function that awaits first': ({ q }) => defer(() => tick().then(() => value(q()))),
  'a Subject': ({ q, hot }) => hot.pipe(concatMap(q)),
  'a Subject, then an async function that awaits first': ({ q, hot }) =>
    hot.pipe(
      concatMap(async () => {
        await tick();
        return value(q());
      }),
    ),
  'a Subject, then currentTransaction()': ({ q, hot }) =>
    hot.pipe(
      map(() => currentTransaction()),
      concatMap((tx) => q().pipe(within(tx))),
    ),
  'an event emitter': ({ q, hot }) => {
    const emitter = new EventEmitter();
    hot.subscribe(() => emitter.emit('event'));
    return fromEvent(emitter, 'event').pipe(take(1), concatMap(q));
  },
  'a shareReplay cache that was subscribed elsewhere first': ({ q, hot, elsewhere }) => {
    const cache$ = hot.pipe(concatMap(tick), shareReplay(1));
    elsewhere(() => cache$.subscribe());
    return cache$.pipe(concatMap(q));
  },
  'a scheduler with work from elsewhere on it': ({ q, elsewhere }) =>
    concat(
      step(() => elsewhere(() => of(1).pipe(observeOn(asapScheduler)).subscribe())),
      of(1).pipe(observeOn(asapScheduler), concatMap(q)),
    ),
  "a Subject, then a user's operator with a plain observer": ({ q, hot }) =>
    hot.pipe(concatMap(q), passThrough),
  'a retry that a Subject triggers': ({ q, hot }) => {
    let attempts = 0;
    return defer(() => (attempts++ === 0 ? boom$ : q())).pipe(retry({ delay: () => hot }));
  },
  'the completion of a Subject': ({ q, hot }) => concat(hot.pipe(ignoreElements()), q()),
  'the groups of a Subject': ({ q, hot }) =>
    hot.pipe(
      groupBy(String),
      mergeMap((group: Observable<unknown>) => group.pipe(concatMap(q))),
    ),
  'a Subject, then keepContext() and share()': ({ q, hot }) => hot.pipe(concatMap(q), keepContext(), share()),
};

for (const feeder of ['inside another transaction', 'outside any transaction']) {
  describe(`with its source fed from ${feeder}, a statement runs in the subscriber's transaction`, () => {
    for (const [shape, build] of Object.entries(SHAPES)) {
      it(`after ${shape}`, async () => {
        const { tm, insert } = setUp();
        const other = await value(tm.getTransaction());
        await value(insert(100).pipe(within(other)));
        const elsewhere = (action) =>
          feeder === 'inside another transaction'
            ? step(action).pipe(within(other)).subscribe()
            : outside.runInAsyncScope(action);
        const outside = new AsyncResource('outside');

        const hot = new Subject<number>();
        const chain$ = build({ q: () => insert(2), hot, elsewhere });
        const done = values(merge(insert(1), chain$).pipe(transactional(tm)));
        elsewhere(() => {
          hot.next(0);
          hot.complete();
        });
        await done;
        await value(tm.rollback(other));

        const rows = await look('select id, xid from item order by id');
        expect(rows.map(({ id }) => id)).to.eql([1, 2]);
        expect(rows[1].xid).to.equal(rows[0].xid);
      });
    }
  });
}
