/** A view of `object` in which each call of a method is made by `around`. */
export function aroundMethods<T extends object>(object: T, around: (call: () => unknown) => unknown): T {
  return new Proxy(object, {
    get(target, key): unknown {
      const member: unknown = Reflect.get(target, key);
      if (typeof member !== 'function' || key === 'constructor') return member;
      return (...args: unknown[]) => around((): unknown => Reflect.apply(member, target, args));
    },
  });
}
