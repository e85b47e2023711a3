import type { MongoClient, ReadPreferenceLike, TransactionOptions } from 'mongodb';
import type { AdapterOptions } from '../../core/adapter/adapter';
import { ADAPTER_CHECKS } from '../../core/adapter/adapter-options';
import {
  aBoolean,
  aTimeout,
  checkOptions,
  type Checks,
  invalid,
  oneOf,
  satisfying,
} from '../../core/options/checks';
import type { Isolation } from '../../core/options/options';

type ReadLevel = 'local' | 'majority' | 'snapshot';

interface WriteSettings {
  readonly w?: number | string | undefined;
  readonly journal?: boolean | undefined;
  readonly wtimeoutMS?: number | undefined;
}

/** The options of a `MongoAdapter`. Where one is not set, the client's own setting applies. */
export interface MongoAdapterOptions extends AdapterOptions {
  /** For transactions that set no `isolation`, and for reads outside one. */
  readonly readConcern?: ReadLevel | { readonly level: ReadLevel } | undefined;
  /**
   * For commits, and for writes outside a transaction. It replaces all of the client's write concern. A commit's `w`
   * defaults to `'majority'`.
   */
  readonly writeConcern?: WriteSettings | undefined;
  /** For reads outside a transaction. Inside one, MongoDB reads from the primary only. */
  readonly readPreference?: ReadPreferenceLike | undefined;
  /** How long the server may work on one attempt to commit. */
  readonly maxCommitTimeMS?: number | undefined;
}

/** The adapter's options, with the read concern in one spelling. */
export interface MongoSettings extends MongoAdapterOptions {
  readonly readConcern?: { readonly level: ReadLevel } | undefined;
}

/** The read concern that gives each isolation level. */
export const READ_LEVELS = new Map<Isolation, ReadLevel>([
  ['READ_UNCOMMITTED', 'local'],
  ['READ_COMMITTED', 'majority'],
  ['SNAPSHOT', 'snapshot'],
]);

const aReadLevel = oneOf([...READ_LEVELS.values()]);
const aReadMode = oneOf(['primary', 'primaryPreferred', 'secondary', 'secondaryPreferred', 'nearest']);

/** These accept the older spellings too, which the driver's own `WriteConcern` carries beside the new. */
const WRITE_CHECKS: Checks<WriteSettings & { j?: boolean; wtimeout?: number }> = {
  w: satisfying("'majority', a tag or a number from 1, since a transaction must be acknowledged", (value) =>
    typeof value === 'string' ? !/^0*$/.test(value) : Number.isInteger(value) && Number(value) >= 1,
  ),
  journal: aBoolean,
  j: aBoolean,
  wtimeoutMS: aTimeout,
  wtimeout: aTimeout,
};

const CHECKS: Checks<MongoSettings> = {
  ...ADAPTER_CHECKS,
  readConcern: (value, label) => ({
    level: aReadLevel(typeof value === 'object' && value && 'level' in value ? value.level : value, label),
  }),
  writeConcern: (value, label) => checkOptions(value, WRITE_CHECKS, label),
  readPreference: (value, label) => {
    if (typeof value !== 'object' || value === null) return aReadMode(value, label);
    if ('isValid' in value) return value as ReadPreferenceLike;
    throw invalid(label, value, 'a mode or a ReadPreference');
  },
  maxCommitTimeMS: aTimeout,
};

export function toSettings(options: unknown): MongoSettings {
  return checkOptions(options, CHECKS, 'MongoAdapter options');
}

/** The level of a transaction that sets none. MongoDB's own default is the read concern `'local'`. */
export function defaultIsolationOf(client: MongoClient, { readConcern }: MongoSettings): Isolation {
  const level = (readConcern ?? client.readConcern)?.level;
  return [...READ_LEVELS].find(([, candidate]) => candidate === level)?.[0] ?? 'READ_UNCOMMITTED';
}

export function transactionOptionsOf(
  client: MongoClient,
  { readConcern, writeConcern, maxCommitTimeMS }: MongoSettings,
  isolation: Isolation | undefined,
): TransactionOptions {
  const level = isolation && READ_LEVELS.get(isolation);
  return {
    readConcern: level ? { level } : readConcern,
    // A commit that a failover can take back would break the promise that a value received is committed.
    writeConcern: {
      w: 'majority',
      ...(writeConcern ?? client.writeConcern),
    } as TransactionOptions['writeConcern'],
    readPreference: 'primary',
    maxCommitTimeMS,
  };
}
