/** What the SQL adapters share when they lend a driver's connection to a user's code. */
import type { Readable, Stream } from 'node:stream';
import { noop } from 'rxjs';
import type { IdleLimit } from '../../core/statement/stream-watch';

/** What every loan needs to know. */
export interface LoanOptions {
  readonly transactionName: string | undefined;
  readonly acquireTimeout: number;
  /** Returns an error if the connection must not be used right now. */
  readonly whyRefused: () => Error | undefined;
  readonly idleLimit: IdleLimit;
}

/** A view of `native` in which the members of `overrides` replace its own. */
export function withOverrides<Native extends object>(
  native: Native,
  overrides: Record<PropertyKey, unknown>,
): Native {
  return new Proxy(native, { get: (target, key) => overrides[key] ?? (Reflect.get(target, key) as unknown) });
}

/**
 * For how many ms a stream may keep a lent connection while it is idle. `acquireTimeout` applies too if the
 * stream `mustMove`: another statement waits for it, or nobody has started to read it.
 */
export function streamIdleLimit(options: LoanOptions, mustMove: boolean): number {
  return Math.min(options.idleLimit(), mustMove ? options.acquireTimeout : Infinity);
}

/** Whether nobody has started to read `stream`. */
export function isUntouched(stream: Readable): boolean {
  return stream.readableFlowing === null && !stream.readableDidRead;
}

/**
 * Keeps a stream that the library is about to fail from ending the process with an unhandled error. The
 * stream keeps the error for a later reader.
 */
export function suppressUnhandledError(stream: Stream): void {
  stream.on('error', noop);
}
