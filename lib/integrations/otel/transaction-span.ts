import {
  type Context,
  context,
  createContextKey,
  type Span,
  SpanStatusCode,
  trace,
  type Tracer,
} from '@opentelemetry/api';
import type { TransactionEndMessage, TransactionInfo } from '../../core/events/messages';
import type { Trace } from '../../core/events/tracing';
import { endAttributes, errorOf, startAttributes } from './attributes';

/**
 * Marks the contexts inside a transaction. That tells a span which users opened in the transaction from the
 * span of other code that made a Subject emit.
 */
const TRANSACTION = createContextKey('rxjs-transactional transaction');

/** The span of one transaction, as a child of the active context. */
export class TransactionSpan implements Trace {
  readonly #transaction: TransactionInfo;
  readonly #span: Span;
  readonly #outside: Context = context.active();
  #inside: Context | undefined;

  constructor(tracer: Tracer, transaction: TransactionInfo) {
    const name = transaction.name ? `transaction ${transaction.name}` : 'transaction';
    this.#transaction = transaction;
    this.#span = tracer.startSpan(name, { attributes: startAttributes(transaction) }, this.#outside);
    this.#inside = trace.setSpan(this.#outside, this.#span).setValue(TRANSACTION, transaction);
  }

  enter<Argument, Result>(action: (argument: Argument) => Result, argument: Argument): Result {
    if (!this.#inside || context.active().getValue(TRANSACTION) === this.#transaction)
      return action(argument);
    return context.with(this.#inside, action, undefined, argument);
  }

  leave<Result>(action: () => Result): Result {
    return context.with(this.#outside, action);
  }

  end(message: TransactionEndMessage): void {
    this.#inside = undefined;
    this.#span.setAttributes(endAttributes(message));
    if (errorOf(message)) this.#span.setStatus({ code: SpanStatusCode.ERROR });
    this.#span.end();
  }
}
