/**
 * Lets a tracer run a transaction's work under its span. A diagnostics channel can only tell the tracer what
 * happened. These interfaces are not public, and keep the core free of OpenTelemetry.
 */
import type { TransactionInfo } from './messages';

/** A transaction's place in a tracer's own async context. */
export interface Trace {
  /** Calls `action` under the transaction's span, unless the caller is under it already or it has ended. */
  enter<Argument, Result>(action: (argument: Argument) => Result, argument: Argument): Result;
  /** Calls `action` under that span's parent. */
  leave<Result>(action: () => Result): Result;
}

export interface Tracer {
  /** Asked right after the transaction's start message. */
  traceOf(transaction: TransactionInfo): Trace | undefined;
  /** Makes a function that calls `action` under no span. */
  detach<Result>(action: () => Result): () => Result;
}

let tracer: Tracer | undefined;

export function currentTracer(): Tracer | undefined {
  return tracer;
}

export function setTracer(next: Tracer | undefined): void {
  tracer = next;
}

/** For calls to a pool, whose sockets and timers keep the span that they were made under for life. */
export function untraced<Result>(action: () => Result): () => Result {
  return tracer ? tracer.detach(action) : action;
}
