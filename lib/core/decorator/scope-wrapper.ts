/** Makes the functions that `@Transactional` and `withTransactions()` put in place of methods. */
import { defaultManager, managerNamed } from '../manager/named-managers';
import type { ScopeRequest } from '../manager/propagation';
import { defaultRequestOf, ReactiveTransactionManager } from '../manager/reactive-transaction-manager';
import { type Check, satisfying } from '../options/checks';
import { DEFAULT_OPTIONS, resolveOptions } from '../options/resolve-options';
import { callMethod, type Method } from './call-method';

/** A manager, its `name`, or a function that finds it at each call from the object whose method is called. */
export type ManagerSource =
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- lets the function name the class that it expects
  ReactiveTransactionManager | string | ((self: any) => ReactiveTransactionManager);

/** `name` is the method's part of the scope's name. While `isExempt` says so, the wrapper only calls the method. */
export type Wrap = (method: Method, name?: string, isExempt?: () => boolean) => Method;

/** The part of `reflect-metadata` with which frameworks note things on a method's function. */
interface MetadataStore {
  getOwnMetadataKeys?(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

const withOwnScope = new WeakSet<object>();

export const aManagerSource: Check<ManagerSource> = satisfying(
  'a ReactiveTransactionManager, its name, or a function that finds it',
  (value) =>
    typeof value === 'string' || typeof value === 'function' || value instanceof ReactiveTransactionManager,
);

/** Checks `options` now. With no `manager`, each call takes the default one. */
export function scopeWrapper(
  manager: ManagerSource | undefined,
  options: unknown,
  caller: string,
  optionsLabel?: string,
): Wrap {
  const { own } = resolveOptions(options, DEFAULT_OPTIONS, optionsLabel);
  const requestFor = (self: unknown, name: string): ScopeRequest => {
    const found = typeof manager === 'function' ? manager(self) : (manager ?? defaultManager());
    const base = defaultRequestOf(typeof found === 'string' ? managerNamed(found) : found, caller);
    return { ...base, options: { ...base.options, name: nameOf(self, name), ...own }, own };
  };
  return (method, name = method.name, isExempt) =>
    copyFunctionMetadata(method, function (...args) {
      const call = (): unknown => method.apply(this, args);
      return isExempt?.() ? call() : callMethod(() => requestFor(this, name), method, call);
    });
}

/** Notes that a function sees to its own scope, so that a rule for all of a class's methods leaves it alone. */
export function noteOwnScope(method: Method): Method {
  withOwnScope.add(method);
  return method;
}

export function hasOwnScope(method: object): boolean {
  return withOwnScope.has(method);
}

function nameOf(self: unknown, method: string): string {
  const owner = typeof self === 'function' ? self : (self as object | undefined)?.constructor;
  return owner?.name ? `${owner.name}.${method}` : method;
}

/** Gives `wrapper` the name, length, properties and metadata that other decorators left on `method`. */
function copyFunctionMetadata(method: Method, wrapper: Method): Method {
  const own: PropertyDescriptorMap = Object.getOwnPropertyDescriptors(method);
  for (const key of ['prototype', 'arguments', 'caller']) Reflect.deleteProperty(own, key);
  const store = Reflect as unknown as MetadataStore;
  for (const key of store.getOwnMetadataKeys?.(method) ?? []) {
    store.defineMetadata(key, store.getOwnMetadata(key, method), wrapper);
  }
  return Object.defineProperties(wrapper, own);
}
