import { type Check, satisfying } from '../../core/options/checks';

const DEFAULT_BATCH_SIZE = 1_000;

const aBatchSize: Check<number> = satisfying(
  'a whole number from 1 to 2147483647',
  (value) => Number.isInteger(value) && (value as number) >= 1 && (value as number) < 2 ** 31,
);

/**
 * Reads `batchSize`, and refuses a key that looks like a misspelling of it, which would be silently ignored.
 * Other keys are left to the driver.
 */
export function batchSizeOf(options: string | { readonly batchSize?: number | undefined }): number {
  if (typeof options === 'string') return DEFAULT_BATCH_SIZE;
  const misspelt = Object.keys(options).find((key) => key !== 'batchSize' && /size/i.test(key));
  if (misspelt)
    throw new TypeError(`Unknown key ${JSON.stringify(misspelt)} in readBatches(). Use batchSize.`);
  return aBatchSize(options.batchSize ?? DEFAULT_BATCH_SIZE, '"batchSize" of readBatches()');
}
