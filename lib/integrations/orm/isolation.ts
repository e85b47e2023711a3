import { UnsupportedTransactionOptionError } from '../../core/errors';
import { type Isolation, ISOLATIONS } from '../../core/options/options';

/** Reads a level as any ORM spells it: `'read committed'`, `'READ COMMITTED'` or `'ReadCommitted'`. */
export function isolationOf(level: string | null | undefined): Isolation | undefined {
  if (!level) return undefined;
  const letters = (text: string): string => text.replace(/[ _]/g, '').toUpperCase();
  const isolation = ISOLATIONS.find((known) => letters(known) === letters(level));
  if (isolation) return isolation;
  throw new UnsupportedTransactionOptionError(`There is no isolation level ${JSON.stringify(level)}.`);
}
