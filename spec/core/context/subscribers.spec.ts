import { expect } from 'chai';
import * as rxjs from 'rxjs';
import { Context, currentContext, runIn } from '../../../lib/core/context/context';
import { contextOf, handOver, subscribeIn } from '../../../lib/core/context/subscribers';
import { deferred } from '../../support/observe';
import { secondRxjs } from '../../support/second-rxjs';

const LABEL = { fallback: 'none' };
const named = (label: string) => Context.EMPTY.with(LABEL, label);
const here = () => currentContext().get(LABEL);
const asOther = (action: () => void) => runIn(named('other'), action);

function subscribe(source, context = named('mine')) {
  const seen: unknown[] = [];
  const owner = new rxjs.Subscription();
  const done = deferred();
  subscribeIn(context, source, owner, {
    next: (value) => seen.push(value),
    error: (error) => seen.push(error),
    complete: done.resolve,
  });
  return { seen, owner, done: done.promise };
}

for (const [copy, rx] of [
  ['the same', rxjs],
  ['another', secondRxjs],
] as const) {
  describe(`adoption of subscribers from ${copy} copy of RxJS`, () => {
    it('runs next, error and complete in the context of the subscriber', () => {
      const [failing, completing, seen] = [new rx.Subject(), new rx.Subject(), [] as string[]];
      const note = () => seen.push(here());
      const observer = { next: note, error: note, complete: note };
      subscribe(failing.pipe(rx.tap(observer), rx.map(String)));
      subscribe(completing.pipe(rx.tap(observer), rx.map(String)));
      asOther(() => {
        failing.next(1);
        failing.error(new Error());
        completing.complete();
        seen.push(here());
      });
      expect(seen).to.eql(['mine', 'mine', 'mine', 'other']);
    });

    it('adopts inner subscribers that are made later', () => {
      const [outer, inner] = [new rx.Subject<void>(), new rx.Subject<void>()];
      const { seen } = subscribe(outer.pipe(rx.switchMap(() => inner.pipe(rx.map(here)))));
      outer.next();
      asOther(() => inner.next());
      expect(seen).to.eql(['mine']);
    });

    it('adopts what a hand-written operator collects in a Subscription, now or later', () => {
      const [outer, inner] = [new rx.Subject<void>(), new rx.Subject<void>()];
      const { seen } = subscribe(
        new rx.Observable((subscriber) => {
          const all = new rx.Subscription();
          const follow = () => all.add(inner.pipe(rx.map(here)).subscribe((label) => subscriber.next(label)));
          all.add(outer.subscribe(follow));
          return all;
        }),
      );
      asOther(() => {
        outer.next();
        inner.next();
      });
      expect(seen).to.eql(['mine']);
    });

    it('runs finalizers in the context of the subscriber, whoever unsubscribes', () => {
      const seen: string[] = [];
      const note = rx.finalize(() => seen.push(here()));
      const { owner } = subscribe(rx.NEVER.pipe(note, rx.map(String), note));
      asOther(() => owner.unsubscribe());
      expect(seen).to.eql(['mine', 'mine']);
    });

    it('runs scheduled work in its own context when another one started the flush', async () => {
      asOther(() => rx.asapScheduler.schedule(() => undefined));
      const { seen, done } = subscribe(rx.defer(() => rx.of(here())).pipe(rx.subscribeOn(rx.asapScheduler)));
      await done;
      expect(seen).to.eql(['mine']);
    });

    it('gives a source the context of its subscriber when a foreign callback subscribes it', () => {
      let callback;
      const probe$ = new rxjs.Observable((subscriber) => subscriber.next(contextOf(subscriber).get(LABEL)));
      const { seen } = subscribe(
        new rx.Observable(
          (subscriber) => void (callback = () => probe$.pipe(rx.map(String)).subscribe(subscriber)),
        ),
      );
      asOther(callback);
      expect(seen).to.eql(['mine']);
    });

    it('keeps two subscribers of one Subject apart', () => {
      const hot = new rx.Subject<void>();
      const labels$ = hot.pipe(rx.map(here));
      const [first, second] = [subscribe(labels$, named('first')), subscribe(labels$, named('second'))];
      hot.next();
      expect([first.seen, second.seen]).to.eql([['first'], ['second']]);
    });

    it('changes no prototype, and no subscriber outside its chain', () => {
      const prototypes = () =>
        [rx.Subscriber, rx.Subscription, rx.Observable].map((type) =>
          Object.getOwnPropertyDescriptors(type.prototype),
        );
      const before = prototypes();
      const hot = new rx.Subject<void>();
      const outside: string[] = [];
      hot.subscribe(() => outside.push(here()));
      subscribe(rx.merge(hot, rx.EMPTY));
      asOther(() => hot.next());
      expect(prototypes()).to.eql(before);
      expect(Object.getOwnPropertySymbols(rx.Subscription.EMPTY)).to.eql([]);
      expect(outside).to.eql(['other']);
    });
  });
}

describe('subscribeIn', () => {
  it('is tried against two different copies of RxJS', () => {
    expect(secondRxjs.Subscriber).to.not.equal(rxjs.Subscriber);
  });

  it('can stop an endless synchronous source', () => {
    const owner = new rxjs.Subscription();
    let count = 0;
    const next = () => ++count === 3 && owner.unsubscribe();
    subscribeIn(named('mine'), rxjs.range(0, Infinity), owner, {
      next,
      error: rxjs.noop,
      complete: rxjs.noop,
    });
    expect(count).to.equal(3);
  });
});

describe('handOver', () => {
  it('carries a context down its own chain only, until it is over', () => {
    const [mine, handed] = [named('mine'), named('handed')];
    const side = new rxjs.Subject<void>();
    const sibling = subscribe(side.pipe(rxjs.map(here)), mine);
    let emit, end;
    const source$ = new rxjs.Observable((subscriber) => {
      end = handOver(subscriber, mine, handed);
      emit = () => runIn(handed, () => subscriber.next());
    });
    const { seen } = subscribe(source$.pipe(rxjs.tap(side), rxjs.map(here)), mine);
    emit();
    end();
    emit();
    expect(seen).to.eql(['handed', 'mine']);
    expect(sibling.seen).to.eql(['mine', 'mine']);
  });
});
