import { types } from 'node:util';
import { invalid } from '../options/checks';
import type { TransactionOptions } from '../options/options';
import type { Method } from './call-method';
import {
  aManagerSource,
  hasOwnScope,
  type ManagerSource,
  noteOwnScope,
  scopeWrapper,
  type Wrap,
} from './scope-wrapper';

/** Fits a method or a class, under standard decorators and under `experimentalDecorators`. */
export interface TransactionalDecorator {
  <Fn extends (...args: never[]) => unknown>(method: Fn, context: { readonly kind: 'method' }): Fn;
  (target: { readonly prototype: unknown }, context?: { readonly kind: 'class' }): void;
  (target: object, key: string | symbol, descriptor: PropertyDescriptor): void;
}

/**
 * The keys of each prototype's decorated methods. `hasOwnScope` misses a wrapper that another decorator has
 * wrapped.
 */
const decorated = new WeakMap<object, Set<PropertyKey>>();

/**
 * Runs a method in a scope: one for each subscription if it returns an Observable, and one for each call if it
 * is async. On a class, it does so for every method that the class declares and that has no decorator of its own.
 *
 * @throws TypeError as the class is defined, if an option is not valid.
 */
export function Transactional(manager: ManagerSource, options?: TransactionOptions): TransactionalDecorator;
/** The same with the manager that is named `'default'`, as `TransactionModule` of NestJS names its own. */
export function Transactional(options?: TransactionOptions): TransactionalDecorator;
export function Transactional(...args: unknown[]): TransactionalDecorator {
  const [first, second] = args;
  // An `undefined` that is passed is most likely a manager from a circle of imports, and must not mean the default.
  const wrap =
    args.length === 0 || (args.length === 1 && isPlainObject(first))
      ? scopeWrapper(undefined, first, '@Transactional()')
      : scopeWrapper(aManagerSource(first, 'first argument of @Transactional()'), second, '@Transactional()');
  const wrapMethod = (value: unknown): Method => noteOwnScope(wrap(aMethod(value)));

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

function decorateClass(prototype: object, wrap: Wrap): void {
  for (const key of Reflect.ownKeys(prototype)) {
    const value: unknown = Object.getOwnPropertyDescriptor(prototype, key)?.value;
    if (key === 'constructor' || typeof value !== 'function' || types.isGeneratorFunction(value)) continue;
    if (hasOwnScope(value)) continue;
    const hasOwnDecorator = (): boolean => decorated.get(prototype)?.has(key) === true;
    Object.defineProperty(prototype, key, { value: wrap(value as Method, value.name, hasOwnDecorator) });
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

function isPlainObject(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Reflect.getPrototypeOf(value);
  return !prototype || !Reflect.getPrototypeOf(prototype);
}

function aMethod(value: unknown): Method {
  if (typeof value === 'function' && !types.isGeneratorFunction(value)) return value as Method;
  throw invalid(
    'target of @Transactional()',
    value,
    'a class, or a method that is no generator, getter or field',
  );
}
