import {
  type CallHandler,
  type ExecutionContext,
  HttpException,
  Inject,
  Injectable,
  type NestInterceptor,
} from '@nestjs/common';
import { defaultIfEmpty, identity, Observable, tap, throwError } from 'rxjs';
import { type Context, type ContextKey, currentContext } from '../../core/context/context';
import { IllegalTransactionStateError } from '../../core/errors';
import type { ScopeRequest } from '../../core/manager/propagation';
import {
  defaultRequestOf,
  ReactiveTransactionManager,
} from '../../core/manager/reactive-transaction-manager';
import { switchContext } from '../../core/operators/switch-context';
import type { TransactionOptions } from '../../core/options/options';
import { onAbort } from '../../core/timing/on-abort';
import { detach } from '../../core/transaction/bindings';
import { HttpExchange } from './http-exchange';
import { earlyResponseDecoratorOf, optionsOf } from './route-metadata';

/** The status that logs use for a client that has left. Nobody receives it. */
const CLIENT_CLOSED_REQUEST = 499;

/** For each manager, the context key that holds the Nest call which the running code serves. */
const callKeys = new WeakMap<ReactiveTransactionManager, ContextKey<ExecutionContext | undefined>>();

/**
 * Runs each handler in a transaction, and lets Nest answer only after the commit. An error rolls back, as does
 * the client of an HTTP route that disconnects. Bind it globally, to a controller or to a route: a handler gets
 * one transaction however often it is bound. `@RouteTransaction()` sets its options.
 *
 * In GraphQL each root field is a handler, and its field resolvers run after its commit.
 */
export class TransactionInterceptor implements NestInterceptor {
  static {
    Injectable()(this);
    Inject(ReactiveTransactionManager)(this, undefined, 0);
  }

  readonly #manager: ReactiveTransactionManager;
  readonly #base: ScopeRequest;
  readonly #call: ContextKey<ExecutionContext | undefined>;

  constructor(manager: ReactiveTransactionManager) {
    this.#base = defaultRequestOf(manager, 'new TransactionInterceptor()');
    this.#manager = manager;
    this.#call = callKeys.get(manager) ?? { fallback: undefined };
    callKeys.set(manager, this.#call);
  }

  intercept(call: ExecutionContext, next: CallHandler<unknown>): Observable<unknown> {
    // A second scope for the same call would multiply its retries, or its 'REQUIRES_NEW' transactions.
    const options = currentContext().get(this.#call) !== call && optionsOf(call);
    if (!options) return next.handle();

    // Nest binds the handler to the context in which handle() is called, so each attempt calls it afresh.
    const handle = (): Observable<unknown> => next.handle();
    const type = call.getType();
    return (
      type === 'http' ? this.#serve(call, handle, options) : this.#manager.execute(handle, options)
    ).pipe(
      switchContext((outer) => this.#contextFor(call, outer)),
      // Where Nest awaits one result, it turns an empty Observable into an error. The client would then see a
      // failure although the work was committed.
      type === 'rpc' || type === 'ws' ? identity : defaultIfEmpty(undefined),
    );
  }

  /** Middleware that queues requests may resume one from another's handler, inside that one's transaction. */
  #contextFor(call: ExecutionContext, outer: Context): Context {
    const own = outer.get(this.#call) ? detach(outer, this.#base.adapter) : outer;
    return own.with(this.#call, call);
  }

  #serve(
    call: ExecutionContext,
    handle: () => Observable<unknown>,
    options: TransactionOptions,
  ): Observable<unknown> {
    const decorator = earlyResponseDecoratorOf(call);
    if (decorator) return throwError(() => wouldAnswerEarly(decorator, options.name));

    const exchange = new HttpExchange(call);
    return new Observable((subscriber) => {
      // Unlike unsubscribing, a signal lets the interceptors around this one hear how a sent COMMIT ended.
      const stop = new AbortController();
      const given = options.signal ?? this.#base.options.signal;
      if (given?.aborted) stop.abort(given.reason);
      else if (given) subscriber.add(onAbort(given, () => stop.abort(given.reason)));
      subscriber.add(exchange.onClientDisconnect(() => stop.abort(clientLeft())));

      // A response cannot be taken back, so the transaction's outcome follows the status that was sent.
      const followSentStatus = (): void => {
        const { sentStatus } = exchange;
        if (sentStatus === 'failure') stop.abort(answeredEarly(options.name));
        if (sentStatus === 'success') {
          this.#base.supervisor.report(answeredEarly(options.name), 'a route handler', options.name);
        }
      };
      return this.#manager
        .execute(() => handle().pipe(tap({ complete: followSentStatus })), {
          ...options,
          signal: stop.signal,
        })
        .pipe(tap({ error: () => exchange.abortResponse() }))
        .subscribe(subscriber);
    });
  }
}

function clientLeft(): Error {
  return new HttpException('The client closed the connection.', CLIENT_CLOSED_REQUEST);
}

function wouldAnswerEarly(decorator: string, transactionName: string | undefined): Error {
  return new IllegalTransactionStateError(
    `A handler with ${decorator} would answer before the commit, so it was not run. Give it ` +
      '@RouteTransaction(false) and open transactions inside it, or make it return its result.',
    { transactionName },
  );
}

function answeredEarly(transactionName: string | undefined): Error {
  return new IllegalTransactionStateError(
    'The response was sent before the transaction had ended. Return the result and let Nest send it.',
    { transactionName },
  );
}
