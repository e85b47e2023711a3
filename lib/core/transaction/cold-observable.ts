import { Observable, type Operator, type Subscription } from 'rxjs';
import { type Awaitable, transactionsBegun } from './await-check';
import { noteAwait } from './awaited';

/** The class of every Observable that the library gives to users. It notices an `await` in place of a subscription. */
export class ColdObservable<T> extends Observable<T> implements Awaitable {
  subscribedAt = -1;

  /** Marks an Observable as subscribed, so that no warning repeats the error that refuses it. */
  static dismiss(value: unknown): void {
    if (value instanceof ColdObservable) value.subscribedAt = transactionsBegun();
  }

  override subscribe(next?: unknown, error?: unknown, complete?: unknown): Subscription {
    this.subscribedAt = transactionsBegun();
    // eslint-disable-next-line @typescript-eslint/no-deprecated -- every form is passed on
    return super.subscribe(next as never, error as never, complete as never);
  }

  /** Keeps the class through `pipe()`. */
  /* eslint-disable @typescript-eslint/no-deprecated -- RxJS 7's operators have no other hook */
  override lift<R>(operator?: Operator<T, R>): Observable<R> {
    const lifted = new ColdObservable<R>();
    lifted.source = this;
    lifted.operator = operator;
    return lifted;
  }
  /* eslint-enable @typescript-eslint/no-deprecated */
}

function lookUpThen(this: ColdObservable<unknown>): unknown {
  // A program may have made all Observables thenable, and then `await` does subscribe.
  const { then } = Observable.prototype as { then?: unknown };
  if (then === undefined && this !== ColdObservable.prototype) noteAwait(this, lookUpThen);
  return then;
}

Object.defineProperty(ColdObservable.prototype, 'then', {
  configurable: true,
  get: lookUpThen,
  set(this: object, value: unknown) {
    Object.defineProperty(this, 'then', { value, configurable: true, enumerable: true, writable: true });
  },
});
