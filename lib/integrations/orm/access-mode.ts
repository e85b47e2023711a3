import { UnsupportedTransactionOptionError } from '../../core/errors';

/** Reads `'read only'` or `'read write'` as the `readOnly` option. */
export function readOnlyOf(accessMode: string | undefined): boolean | undefined {
  if (!accessMode) return undefined;
  if (/^read (?:only|write)$/i.test(accessMode)) return /only/i.test(accessMode);
  throw new UnsupportedTransactionOptionError(`There is no access mode ${JSON.stringify(accessMode)}.`);
}
