import { causesOf } from '../errors';

/** Notes on a driver's error which statement of a batch it came from. It is a property, so that logs show it. */
export function markBatchIndex<T>(error: T, index: number): T {
  if (typeof error === 'object' && error !== null) Reflect.set(error, 'batchIndex', index);
  return error;
}

/**
 * Which statement of a `batch()` failed with `error`, counted from 0. It looks through `cause`, and gives
 * `undefined` for an error that belongs to no one statement, such as that of COMMIT.
 */
export function batchIndexOf(error: unknown): number | undefined {
  for (const cause of causesOf(error)) {
    const index = (cause as { batchIndex?: unknown } | null)?.batchIndex;
    if (typeof index === 'number') return index;
  }
  return undefined;
}
