import type { TransactionAdapter } from '../../core/adapter/adapter';
import { anAdapter } from '../../core/adapter/adapter-options';
import { aFunction, aString, checkOptions, type Checks, invalid } from '../../core/options/checks';
import { describeKey } from './routing-errors';

/** A primary, and the replicas that take its `readOnly` transactions. */
export interface ReplicatedTarget<Member> {
  readonly primary: Member;
  readonly replicas?: readonly Member[] | undefined;
}

/** Where the work of one key goes. */
export type RoutingTarget<Member> = Member | ReplicatedTarget<Member>;

/** Targets that are chosen by key. Give `targets`, `lookup` or both. */
export interface KeyedTargets<Member> {
  /** The targets that are known at the start, by key. */
  readonly targets?: Readonly<Record<string, RoutingTarget<Member>>> | undefined;
  /**
   * Finds the target of any other key, or gives `undefined`. It is asked for each transaction and each
   * autocommit statement, so it must be synchronous and keep the adapters that it makes.
   */
  readonly lookup?: ((key: string) => RoutingTarget<Member> | null | undefined) | undefined;
  /** The key of work that has none. Without it, such work is refused. */
  readonly defaultKey?: string | undefined;
}

/** The options of a `RoutingAdapter`: targets by key, or one primary with its replicas and no key. */
export type RoutingOptions<Member> = KeyedTargets<Member> | ReplicatedTarget<Member>;

/** A target that has been checked. */
export interface Target {
  readonly primary: TransactionAdapter;
  readonly replicas: readonly TransactionAdapter[];
}

export interface RoutingSettings {
  /** The target that needs no key is under `undefined`. */
  readonly targets: ReadonlyMap<string | undefined, Target>;
  readonly lookup?: (key: string) => unknown;
  readonly defaultKey?: string;
}

const LABEL = 'RoutingAdapter options';
const TARGET_CHECKS: Checks<Target> = { primary: aMember, replicas: someMembers };
const CHECKS: Checks<RoutingSettings & Target> = {
  targets: someTargets,
  lookup: aFunction,
  defaultKey: aString,
  ...TARGET_CHECKS,
};

export function toSettings(options: unknown): RoutingSettings {
  const { primary, replicas, ...keyed } = checkOptions(options, CHECKS, LABEL);
  if (primary && Object.keys(keyed).length === 0) {
    return { targets: new Map([[undefined, { primary, replicas: replicas ?? [] }]]) };
  }
  const { targets = new Map<string, Target>(), lookup, defaultKey } = keyed;
  if (primary || replicas || (targets.size === 0 && !lookup)) {
    throw new TypeError(
      `Invalid ${LABEL}: give either { primary, replicas }, or { targets, lookup, defaultKey } with at least ` +
        'one target or a lookup.',
    );
  }
  if (defaultKey !== undefined && !lookup && !targets.has(defaultKey)) {
    throw new TypeError(`Invalid "defaultKey" in ${LABEL}: no target has ${describeKey(defaultKey)}.`);
  }
  return { targets, lookup, defaultKey };
}

export function aTarget(value: unknown, label: string): Target {
  if (typeof value !== 'object' || value === null || !('primary' in value)) {
    return { primary: aMember(value, label), replicas: [] };
  }
  const { primary, replicas = [] } = checkOptions(value, TARGET_CHECKS, label);
  return { primary: aMember(primary, `"primary" in ${label}`), replicas };
}

function someTargets(value: unknown, label: string): Map<string, Target> {
  if (typeof value !== 'object' || value === null || Symbol.iterator in value) {
    throw invalid(label, value, 'a plain object. For a Map, use lookup: (key) => map.get(key)');
  }
  return new Map(
    Object.entries(value).map(([key, target]) => [key, aTarget(target, `target for ${describeKey(key)}`)]),
  );
}

function someMembers(value: unknown, label: string): TransactionAdapter[] {
  if (!Array.isArray(value)) throw invalid(label, value, 'an array of adapters');
  return Array.from(value, (member) => aMember(member, `item of ${label}`));
}

function aMember(value: unknown, label: string): TransactionAdapter {
  const adapter = anAdapter(value, label);
  if (adapter.covers) throw invalid(label, value, 'an adapter that is not itself made of adapters');
  return adapter;
}
