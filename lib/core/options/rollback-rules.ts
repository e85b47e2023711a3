import { invalid } from './checks';
import type { ErrorMatcher, ResolvedOptions } from './options';

/** Whether `error` rolls the scope back. Throws what a predicate throws. */
export function rollsBack(error: unknown, { rollbackFor, noRollbackFor }: ResolvedOptions): boolean {
  const exemption = nearest(noRollbackFor, error);
  return exemption === Infinity || nearest(rollbackFor, error) <= exemption;
}

/** Reads a predicate's answer. A Promise is truthy whatever it resolves to, so it is refused. */
export function predicateResult(answer: unknown, label: string): boolean {
  if (answer instanceof Promise)
    throw invalid(`result of ${label}`, answer, 'a boolean, returned synchronously');
  return Boolean(answer);
}

function nearest(matchers: readonly ErrorMatcher[], error: unknown): number {
  return Math.min(...matchers.map((matcher) => distance(matcher, error)));
}

/**
 * The number of steps from the error's own class up to `matcher`. A predicate that returns true counts as 0.
 */
function distance(matcher: ErrorMatcher, error: unknown): number {
  if (!isClass(matcher)) {
    return predicateResult((matcher as (error: unknown) => unknown)(error), 'a rollback rule') ? 0 : Infinity;
  }
  let steps = 0;
  for (let link = prototypeOf(error); link !== null; link = prototypeOf(link), steps++) {
    if (link === matcher.prototype) return steps;
  }
  return Infinity;
}

function prototypeOf(value: unknown): unknown {
  return typeof value === 'object' && value !== null ? Object.getPrototypeOf(value) : null;
}

/**
 * A class has a read-only `prototype`. An error class that was compiled to ES5, as RxJS's are, does not, and
 * is recognised by inheriting from `Error`.
 */
function isClass(matcher: ErrorMatcher): boolean {
  const prototype = Object.getOwnPropertyDescriptor(matcher, 'prototype');
  return prototype !== undefined && (prototype.writable === false || prototype.value instanceof Error);
}
