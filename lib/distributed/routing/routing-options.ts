import type { Observable } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { anAdapter } from '../../core/adapter/adapter-options';
import { membersOf } from '../../core/adapter/members';
import type { ErrorHandler } from '../../core/connection/supervisor';
import {
  aCount,
  aFunction,
  aString,
  aTimeout,
  checkOptions,
  type Checks,
  invalid,
} from '../../core/options/checks';
import { describeKey } from './routing-errors';

/** A primary, and the replicas that take its `readOnly` transactions. */
export interface ReplicatedTarget<Member> {
  readonly primary: Member;
  readonly replicas?: readonly Member[] | undefined;
}

/** Where the work of one key goes. */
export type RoutingTarget<Member> = Member | ReplicatedTarget<Member>;

/** A target that a `lookup` has opened, and how to close it. */
export interface EvictableTarget<Member> extends ReplicatedTarget<Member> {
  /** Closes the target's pools. It is called once, when the target has been evicted and is no longer in use. */
  readonly onEvict?: (() => unknown) | undefined;
}

/** What a `lookup` answers: nothing if it does not know the key. */
export type LookupResult<Member> = Member | EvictableTarget<Member> | null | undefined;

/** The option that every `RoutingAdapter` takes. */
export interface ReplicaOptions {
  /** Milliseconds for which a replica that gave no connection is skipped. Default: 10,000. */
  readonly replicaCooldown?: number | undefined;
}

/** Targets that are chosen by key. Give `targets`, `lookup` or both. */
export interface KeyedTargets<Member> {
  /** The targets that are known at the start, by key. */
  readonly targets?: Readonly<Record<string, RoutingTarget<Member>>> | undefined;
  /**
   * Finds the target of any other key. The answer is kept until it is evicted if it is asynchronous or has an
   * `onEvict`, or if `maxTenants` or `idleTimeout` is set. Otherwise the lookup is asked for each transaction and
   * each autocommit statement. `signal` aborts after `lookupTimeout`.
   */
  readonly lookup?:
    | ((
        key: string,
        options: { readonly signal: AbortSignal },
      ) => LookupResult<Member> | PromiseLike<LookupResult<Member>> | Observable<LookupResult<Member>>)
    | undefined;
  /** The key of work that has none. Without it, such work is refused. */
  readonly defaultKey?: string | undefined;
  /** Milliseconds to wait for an asynchronous `lookup`. Default: 30,000. */
  readonly lookupTimeout?: number | undefined;
  /** How many answers of `lookup` are kept. Only tenants that are in use can exceed it. Default: 100. */
  readonly maxTenants?: number | undefined;
  /** Milliseconds without use after which a tenant is evicted, or `Infinity`. Default: 300,000. */
  readonly idleTimeout?: number | undefined;
  /** Receives the errors of `onEvict`. Default: a process warning. */
  readonly onError?: ErrorHandler | undefined;
  /**
   * An adapter like the members, from which `pool` takes its class and its settings. No statement goes to it.
   * Default: the first of `targets`.
   */
  readonly template?: Member | undefined;
}

/** The options of a `RoutingAdapter`: targets by key, or one primary with its replicas and no key. */
export type RoutingOptions<Member> = (KeyedTargets<Member> | ReplicatedTarget<Member>) & ReplicaOptions;

/** A target that has been checked. */
export interface Target {
  readonly primary: TransactionAdapter;
  readonly replicas: readonly TransactionAdapter[];
  readonly onEvict?: (() => unknown) | undefined;
}

interface LookupSettings {
  readonly lookupTimeout: number;
  readonly maxTenants: number;
  readonly idleTimeout: number;
  readonly onError?: ErrorHandler | undefined;
}

export interface RoutingSettings extends LookupSettings {
  /** The target that needs no key is under `undefined`. */
  readonly targets: ReadonlyMap<string | undefined, Target>;
  readonly lookup?: ((key: string, options: { readonly signal: AbortSignal }) => unknown) | undefined;
  readonly defaultKey?: string | undefined;
  readonly template?: TransactionAdapter | undefined;
  readonly replicaCooldown: number;
  /** Whether a synchronous answer with no `onEvict` is kept too. */
  readonly keepsEveryAnswer: boolean;
}

type FixedTarget = Omit<Target, 'onEvict'>;

const LABEL = 'RoutingAdapter options';
const DEFAULTS = { lookupTimeout: 30_000, maxTenants: 100, idleTimeout: 300_000, replicaCooldown: 10_000 };

const TARGET_CHECKS: Checks<FixedTarget> = { primary: aMember, replicas: someMembers };
const FOUND_CHECKS: Checks<Target> = { ...TARGET_CHECKS, onEvict: aFunction };
const LOOKUP_CHECKS: Checks<LookupSettings> = {
  lookupTimeout: aTimeout,
  maxTenants: aCount,
  idleTimeout: (value, label) => (value === Infinity ? value : aTimeout(value, label)),
  onError: aFunction,
};
const CHECKS: Checks<Omit<RoutingSettings, 'keepsEveryAnswer'> & FixedTarget> = {
  targets: someTargets,
  lookup: aFunction,
  defaultKey: aString,
  template: aMember,
  replicaCooldown: aTimeout,
  ...LOOKUP_CHECKS,
  ...TARGET_CHECKS,
};

export function toSettings(options: unknown): RoutingSettings {
  const { primary, replicas, ...given } = checkOptions(options, CHECKS, LABEL);
  const { lookup, defaultKey } = given;
  const isKeyed = given.targets !== undefined || lookup !== undefined || defaultKey !== undefined;
  if (primary ? isKeyed : replicas || !(given.targets?.size || lookup)) {
    throw new TypeError(
      `Invalid ${LABEL}: give either { primary, replicas }, or { targets, lookup, defaultKey } with at least ` +
        'one target or a lookup.',
    );
  }
  const targets: RoutingSettings['targets'] =
    given.targets ?? new Map(primary && [[undefined, { primary, replicas: replicas ?? [] }]]);
  if (defaultKey !== undefined && !lookup && !targets.has(defaultKey)) {
    throw new TypeError(`Invalid "defaultKey" in ${LABEL}: no target has ${describeKey(defaultKey)}.`);
  }
  const needless = lookup ? undefined : Object.keys(LOOKUP_CHECKS).find((key) => key in given);
  if (needless) throw new TypeError(`Invalid "${needless}" in ${LABEL}: it applies only to a lookup.`);
  const [first] = targets.values();
  const keepsEveryAnswer = 'maxTenants' in given || 'idleTimeout' in given;
  return { ...DEFAULTS, template: first?.primary, ...given, targets, keepsEveryAnswer };
}

/** Checks an answer of the lookup. */
export function aFoundTarget(value: unknown, label: string): Target {
  return aTarget(value, label, FOUND_CHECKS);
}

function aTarget(value: unknown, label: string, checks: Checks<FixedTarget> = TARGET_CHECKS): Target {
  if (typeof value !== 'object' || value === null || !('primary' in value)) {
    return { primary: aMember(value, label), replicas: [] };
  }
  const { primary, ...rest } = checkOptions(value, checks, label);
  return { replicas: [], ...rest, primary: aMember(primary, `"primary" in ${label}`) };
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
  if (adapter.covers && !membersOf.has(adapter))
    throw invalid(label, value, 'an adapter that is not itself made of adapters, or an XaAdapter');
  return adapter;
}
