/** Prisma copies an error twice on its way to the user, and drops the original. `retry` needs it as the `cause`. */
import { TransactionError } from '../../core/errors';
import type { RequestHandler } from './internals';

/** The driver's errors, by the error that the driver adapter made of each. */
const driverErrors = new WeakMap<object, unknown>();

/** Calls `convert`, which throws the driver adapter's form of `error`, and remembers which error that stands for. */
export function recordCause(error: unknown, convert: () => never): never {
  if (error instanceof TransactionError) throw error;
  try {
    return convert();
  } catch (converted) {
    if (converted !== error && isObject(converted)) driverErrors.set(converted, error);
    throw converted;
  }
}

/** The driver's error behind a driver adapter's, or behind an error that Prisma made of that. */
export function driverErrorOf(error: unknown): unknown {
  if (!isObject(error)) return undefined;
  const { meta } = error as { meta?: { driverAdapterError?: object } };
  return driverErrors.get(meta?.driverAdapterError ?? error);
}

/** Gives Prisma's errors a `cause`. The library's own pass as they are, since Prisma would lose their class. */
export function keepCauses(handler: RequestHandler): void {
  const handle = handler.handleRequestError.bind(handler);
  handler.handleRequestError = (details) => {
    const { error } = details;
    if (error instanceof TransactionError) throw error;
    try {
      return handle(details);
    } catch (thrown) {
      const cause = driverErrorOf(error) ?? (isForeign(error) ? error : undefined);
      // A driver adapter's error that Prisma has no code for comes through with its details as the cause.
      const last = isObject(thrown) && driverErrors.has(thrown) ? (thrown as Error).cause : thrown;
      if (cause !== undefined && cause !== thrown && isObject(last))
        Object.defineProperty(last, 'cause', { value: cause, writable: true, configurable: true });
      throw thrown;
    }
  };
}

/** Whether Prisma did not make `error`, as with a socket's error or the reason of an abort. */
function isForeign(error: unknown): boolean {
  return isObject(error) && !/^(?:Prisma|UserFacing)/.test(String((error as Partial<Error>).name));
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}
