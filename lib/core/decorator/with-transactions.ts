import { EventEmitter } from 'node:events';
import { types } from 'node:util';
import { invalid } from '../options/checks';
import type { TransactionOptions } from '../options/options';
import type { Method } from './call-method';
import { aManagerSource, hasOwnScope, type ManagerSource, scopeWrapper, type Wrap } from './scope-wrapper';

interface Rule {
  readonly pattern: string;
  readonly wrap: Wrap;
}

/**
 * Makes the methods of `object` transactional by their names, as `@Transactional` would, and returns `object`.
 * In a pattern, `*` stands for any text. An exact name wins, and then the pattern with the most other characters.
 *
 * @throws TypeError if a name is not a method's, or two patterns are equally good for one. Nothing is changed then.
 */
export function withTransactions<Target extends object>(
  object: Target,
  manager: ManagerSource,
  patterns: Readonly<Record<string, TransactionOptions>>,
): Target {
  if (!isObject(object))
    throw invalid('first argument of withTransactions()', object, "an object, such as a class's instance");
  const rules = rulesFrom(patterns, aManagerSource(manager, 'second argument of withTransactions()'));
  const methods = methodsOf(object, (name) => rules.some(({ pattern }) => pattern === name));
  for (const { pattern } of rules) {
    if (!pattern.includes('*') && !methods.has(pattern))
      throw new TypeError(
        `withTransactions() found no method ${JSON.stringify(pattern)} that can have a scope.`,
      );
  }

  const wrappers: PropertyDescriptorMap = Object.create(null) as PropertyDescriptorMap;
  for (const [name, method] of methods) {
    const rule = hasOwnScope(method) ? undefined : bestRule(rules, name);
    if (!rule) continue;
    const own = Object.getOwnPropertyDescriptor(object, name);
    if (own ? !own.configurable : !Object.isExtensible(object)) {
      throw new TypeError(
        `withTransactions() cannot replace the method ${JSON.stringify(name)}, as in a frozen object or a module. ` +
          'Give it a copy: { ...object }.',
      );
    }
    wrappers[name] = { writable: true, configurable: true, ...own, value: rule.wrap(method, name) };
  }
  return Object.defineProperties(object, wrappers);
}

function rulesFrom(patterns: unknown, manager: ManagerSource): Rule[] {
  const entries = isObject(patterns) ? Object.entries(patterns) : [];
  if (entries.length === 0)
    throw invalid('third argument of withTransactions()', patterns, "options by name, such as { '*': {} }");
  return entries.map(([pattern, options]) => {
    const label = `${JSON.stringify(pattern)} in the patterns of withTransactions()`;
    if (options === undefined) throw invalid(label, options, 'an object');
    return { pattern, wrap: scopeWrapper(manager, options, 'withTransactions()', label) };
  });
}

/** Own and inherited methods. `isNamed` says that the caller has vouched for a function being one. */
function methodsOf(object: object, isNamed: (name: string) => boolean): Map<string, Method> {
  const methods = new Map<string, Method>();
  const seen = new Set(['constructor']);
  for (let holder: object | null = object; holder; holder = Reflect.getPrototypeOf(holder)) {
    // The last prototype is Object's, of whichever realm.
    if (holder === EventEmitter.prototype || (holder !== object && !Reflect.getPrototypeOf(holder))) break;
    for (const [name, { value }] of Object.entries<{ value?: unknown }>(
      Object.getOwnPropertyDescriptors(holder),
    )) {
      if (seen.has(name)) continue;
      seen.add(name);
      if (typeof value !== 'function' || types.isGeneratorFunction(value)) continue;
      if (holder !== object || isNamed(name) || !isDependency(value)) methods.set(name, value as Method);
    }
  }
  return methods;
}

/** A field may hold a function that is no method: a class, or a client with members, as Knex's and Axios's are. */
function isDependency(value: object): boolean {
  return (
    Object.getOwnPropertyDescriptor(value, 'prototype')?.writable === false || Object.keys(value).length > 0
  );
}

function bestRule(rules: readonly Rule[], name: string): Rule | undefined {
  const weight = ({ pattern }: Rule): number =>
    pattern === name ? Infinity : pattern.replaceAll('*', '').length;
  const [best, second] = rules
    .filter(({ pattern }) => matches(pattern, name))
    .sort((a, b) => weight(b) - weight(a));
  if (!best || !second || weight(best) > weight(second)) return best;
  const [first, other, method] = [best.pattern, second.pattern, name].map((text) => JSON.stringify(text));
  throw new TypeError(
    `The patterns ${first} and ${other} of withTransactions() fit the method ${method} equally well. Give it by name.`,
  );
}

function matches(pattern: string, name: string): boolean {
  const [prefix = '', ...rest] = pattern.split('*');
  const suffix = rest.pop();
  if (suffix === undefined) return name === pattern;
  let position = prefix.length;
  for (const part of rest) {
    position = name.indexOf(part, position);
    if (position < 0) return false;
    position += part.length;
  }
  return name.startsWith(prefix) && name.slice(position).endsWith(suffix);
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
