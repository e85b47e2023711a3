import path from 'node:path';
import type { TransactionInfo } from './messages';

/** Few frames lie between a user's line and the making of a scope's Observable. */
const CALL_SITE_DEPTH = 16;

const RXJS_OR_NODE = /[\\/]node_modules[\\/]rxjs[\\/]|[( ]node:|\((<anonymous>|index \d+)\)$/;

/** The stack with which each transaction's Observable was made, if it was wanted then. */
export const callSites = new WeakMap<TransactionInfo, string>();

let wanted = 0;

/**
 * Turns on the recording of call sites until the returned function is called. Call that function only once.
 */
export function wantCallSites(): () => void {
  wanted++;
  return () => {
    wanted--;
  };
}

/**
 * Records the call site when an Observable is made. By the time that an inner Observable is subscribed or
 * retried, the line that made it is off the stack.
 */
export function withCallSite<Request extends { readonly callSite?: string | undefined }>(
  request: Request,
): Request {
  // The stack is kept as text. An unread stack keeps its frames' objects alive, and through them each earlier
  // transaction.
  return wanted === 0 ? request : { ...request, callSite: captureStack(CALL_SITE_DEPTH).stack };
}

export function captureStack(depth: number): Error {
  const limit = Error.stackTraceLimit;
  // An assignment would throw under --frozen-intrinsics.
  Reflect.set(Error, 'stackTraceLimit', depth);
  const error = new Error();
  Reflect.set(Error, 'stackTraceLimit', limit);
  return error;
}

/** The lines of `stacks`, each once, without those of this library, RxJS and Node.js. */
export function usersFrames(stacks: readonly unknown[]): string[] {
  const lines = stacks.flatMap((stack) => (typeof stack === 'string' ? stack.split('\n').slice(1) : []));
  const frames = [...new Set(lines)].filter((line) => !RXJS_OR_NODE.test(line));
  // In a bundle, the library's frames cannot be told from the user's.
  if (typeof __dirname !== 'string' || path.basename(__dirname) !== 'events') return frames;
  const library = path.resolve(__dirname, '../..') + path.sep;
  return frames.filter((line) => !line.includes(library));
}
