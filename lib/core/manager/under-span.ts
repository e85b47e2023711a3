import { Observable } from 'rxjs';
import type { Context } from '../context/context';
import { subscribeIn } from '../context/subscribers';
import type { Trace } from '../events/tracing';
import type { Scope } from '../transaction/scope';

/** If `scope` owns a traced transaction: subscribes to `source` under its span, and notifies outside it. */
export function underSpan<T>(scope: Scope, source: Observable<T>): Observable<T> {
  const trace = scope.role === 'owner' ? scope.unit?.transaction.session.observation?.trace : undefined;
  return trace ? traced(trace, scope.context, source) : source;
}

function traced<T>(trace: Trace, context: Context, source: Observable<T>): Observable<T> {
  return new Observable((subscriber) => {
    const subscribe = (): void =>
      subscribeIn(context, source, subscriber, {
        next: (value) => trace.leave(() => subscriber.next(value)),
        error: (error: unknown) => trace.leave(() => subscriber.error(error)),
        complete: () => trace.leave(() => subscriber.complete()),
      });
    trace.enter(subscribe, undefined);
  });
}
