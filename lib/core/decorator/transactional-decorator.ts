import { types } from 'node:util';
import { managerNamed } from '../manager/named-managers';
import type { ScopeRequest } from '../manager/propagation';
import { defaultRequestOf, type ReactiveTransactionManager } from '../manager/reactive-transaction-manager';
import { invalid } from '../options/checks';
import type { TransactionOptions } from '../options/options';
import { DEFAULT_OPTIONS, resolveOptions } from '../options/resolve-options';
import { callMethod, type Method } from './call-method';

/** A manager, its `name`, or a function that finds it at each call from the object whose method is called. */
export type ManagerSource =
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- lets the function name the class that it expects
  ReactiveTransactionManager | string | ((self: any) => ReactiveTransactionManager);

/** Fits a method or a class, under standard decorators and under `experimentalDecorators`. */
export interface TransactionalDecorator {
  <Fn extends (...args: never[]) => unknown>(method: Fn, context: { readonly kind: 'method' }): Fn;
  (target: { readonly prototype: unknown }, context?: { readonly kind: 'class' }): void;
  (target: object, key: string | symbol, descriptor: PropertyDescriptor): void;
}

/** The part of `reflect-metadata` with which frameworks note things on a method's function. */
interface MetadataStore {
  getOwnMetadataKeys?(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

/**
 * The functions that the decorator has put in place of methods. A decorator on the class leaves these alone.
 */
const wrappers = new WeakSet<object>();

/**
 * The keys of each prototype's decorated methods. `wrappers` misses a wrapper that another decorator has
 * wrapped.
 */
const decorated = new WeakMap<object, Set<PropertyKey>>();

/**
 * Runs a method in a scope: one for each subscription if it returns an Observable, and one for each call if it
 * is async. On a class, it does so for every method that the class declares and that has no decorator of its own.
 *
 * @throws TypeError as the class is defined, if an option is not valid.
 */
export function Transactional(manager: ManagerSource, options?: TransactionOptions): TransactionalDecorator {
  if (typeof manager !== 'string' && typeof manager !== 'function')
    defaultRequestOf(manager, '@Transactional()');
  const { own } = resolveOptions(options, DEFAULT_OPTIONS);

  const requestFor = (self: unknown, method: Method): ScopeRequest => {
    const found = typeof manager === 'function' ? manager(self) : manager;
    const base = defaultRequestOf(
      typeof found === 'string' ? managerNamed(found) : found,
      '@Transactional()',
    );
    return { ...base, options: { ...base.options, name: nameOf(self, method), ...own }, own };
  };
  const wrap = (method: Method, hasOwnDecorator?: () => boolean): Method =>
    copyFunctionMetadata(method, function (...args) {
      const call = (): unknown => method.apply(this, args);
      return hasOwnDecorator?.() ? call() : callMethod(() => requestFor(this, method), method, call);
    });
  const wrapMethod = (value: unknown): Method => {
    const wrapper = wrap(aMethod(value));
    wrappers.add(wrapper);
    return wrapper;
  };

  const decorate = (
    target: unknown,
    context?: DecoratorContext | PropertyKey,
    descriptor?: PropertyDescriptor,
  ): unknown => {
    if (typeof context === 'object' ? context.kind === 'class' : context === undefined) {
      decorateClass((target as { prototype: object }).prototype, wrap);
      return undefined;
    }
    if (typeof context !== 'object') {
      noteDecorated(target as object, context as PropertyKey);
      return Object.assign(descriptor ?? {}, { value: wrapMethod(descriptor?.value) });
    }
    const wrapper = wrapMethod(context.kind === 'method' ? target : undefined);
    const key = context.name as PropertyKey;
    // A standard decorator can find its class only through an instance. If several classes of that instance
    // declare the method, the decorator may belong to any of them. None is noted then, because one scope too
    // many is safer than none.
    context.addInitializer(function (this: unknown) {
      const [holder, ...others] = prototypesDeclaring(this as object, key);
      if (holder && others.length === 0) noteDecorated(holder, key);
    });
    return wrapper;
  };
  return decorate as TransactionalDecorator;
}

function decorateClass(
  prototype: object,
  wrap: (method: Method, hasOwnDecorator: () => boolean) => Method,
): void {
  for (const key of Reflect.ownKeys(prototype)) {
    const value: unknown = Object.getOwnPropertyDescriptor(prototype, key)?.value;
    if (key === 'constructor' || typeof value !== 'function' || types.isGeneratorFunction(value)) continue;
    if (wrappers.has(value)) continue;
    const hasOwnDecorator = (): boolean => decorated.get(prototype)?.has(key) === true;
    Object.defineProperty(prototype, key, { value: wrap(value as Method, hasOwnDecorator) });
  }
}

function prototypesDeclaring(instance: object, key: PropertyKey): object[] {
  const prototype = Reflect.getPrototypeOf(instance);
  if (!prototype) return [];
  return [...(Object.hasOwn(prototype, key) ? [prototype] : []), ...prototypesDeclaring(prototype, key)];
}

function noteDecorated(prototype: object, key: PropertyKey): void {
  decorated.set(prototype, (decorated.get(prototype) ?? new Set()).add(key));
}

function nameOf(self: unknown, method: Method): string {
  const owner = typeof self === 'function' ? self : (self as object | undefined)?.constructor;
  return owner?.name ? `${owner.name}.${method.name}` : method.name;
}

function aMethod(value: unknown): Method {
  if (typeof value === 'function' && !types.isGeneratorFunction(value)) return value as Method;
  throw invalid(
    'target of @Transactional()',
    value,
    'a class, or a method that is no generator, getter or field',
  );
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
