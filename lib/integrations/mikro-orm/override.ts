type Method = (...args: never[]) => unknown;

/** Replaces a method on one object. `replace` gets the present method, bound to that object. */
export function override<Key extends string, Target extends Record<Key, Method>>(
  target: Target,
  key: Key,
  replace: (original: Target[Key]) => Target[Key],
): void {
  const value = replace(target[key].bind(target) as Target[Key]);
  Object.defineProperty(target, key, { value, configurable: true, writable: true });
}

/** The methods that `prototype` has or inherits, by name. */
export function methodsOf(prototype: object): Map<string, (...args: unknown[]) => unknown> {
  const parent = Reflect.getPrototypeOf(prototype);
  if (!parent) return new Map();
  const methods = methodsOf(parent);
  for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(prototype)))
    if (typeof value === 'function' && name !== 'constructor') methods.set(name, value as () => unknown);
  return methods;
}
