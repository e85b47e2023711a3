import {
  aBoolean,
  aCount,
  aFunction,
  aString,
  aTimeout,
  checkOptions,
  type Checks,
  invalid,
  isDelay,
  oneOf,
  satisfying,
} from './checks';
import {
  type ErrorMatcher,
  ISOLATIONS,
  type ManualTransactionOptions,
  PROPAGATIONS,
  type ResolvedOptions,
  type RetryOptions,
  type ScopeOptions,
} from './options';

export const DEFAULT_OPTIONS: ResolvedOptions = {
  propagation: 'REQUIRED',
  isolation: undefined,
  readOnly: false,
  timeout: undefined,
  begin: 'lazy',
  name: undefined,
  signal: undefined,
  retry: { count: 0 },
  rollbackFor: [],
  noRollbackFor: [],
  emit: 'after-commit',
  maxBuffered: 100_000,
};

const MANUAL_CHECKS: Checks<Pick<ResolvedOptions, keyof ManualTransactionOptions>> = {
  propagation: oneOf(PROPAGATIONS),
  isolation: oneOf(ISOLATIONS),
  readOnly: aBoolean,
  timeout: (value, label) => (value === Infinity ? value : aTimeout(value, label)),
  begin: oneOf(['lazy', 'eager']),
  name: aString,
  signal: satisfying('an AbortSignal', isSignal),
};

const CHECKS: Checks<ResolvedOptions> = {
  ...MANUAL_CHECKS,
  retry: aRetry,
  rollbackFor: matchers,
  noRollbackFor: matchers,
  emit: oneOf(['after-commit', 'immediately']),
  maxBuffered: aCount,
};

const RETRY_CHECKS: Checks<RetryOptions> = {
  count: aCount,
  delay: satisfying('milliseconds or a function', (value) => isDelay(value) || typeof value === 'function'),
  when: aFunction,
};

/** Checks `options` and lays them over `defaults`. */
export function resolveOptions(
  options: unknown,
  defaults: ResolvedOptions,
  label = 'transaction options',
): ScopeOptions {
  return withDefaults(defaults, checkOptions(options, CHECKS, label));
}

/** Like `resolveOptions`, but refuses the options that need a source to act on. */
export function resolveManualOptions(options: unknown, defaults: ResolvedOptions): ScopeOptions {
  return withDefaults(defaults, checkOptions(options, MANUAL_CHECKS, 'options of getTransaction()'));
}

function withDefaults(defaults: ResolvedOptions, own: Partial<ResolvedOptions>): ScopeOptions {
  return { options: { ...defaults, ...own }, own };
}

function aRetry(value: unknown, label: string): RetryOptions {
  if (typeof value === 'number') return { count: aCount(value, label) };
  if (typeof value !== 'object') throw invalid(label, value, 'a number of retries or { count, delay, when }');
  const retry = checkOptions(value, RETRY_CHECKS, label);
  return { ...retry, count: aCount(retry.count, `"count" in ${label}`) };
}

function matchers(value: unknown, label: string): readonly ErrorMatcher[] {
  return [value].flat().map((matcher) => {
    if (typeof matcher !== 'function') throw invalid(label, matcher, 'error classes or predicates');
    return matcher as ErrorMatcher;
  });
}

function isSignal(value: unknown): boolean {
  const signal = value as Partial<AbortSignal> | null;
  return typeof signal?.aborted === 'boolean' && typeof signal.addEventListener === 'function';
}
