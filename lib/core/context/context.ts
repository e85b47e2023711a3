import { AsyncLocalStorage } from 'node:async_hooks';

/** Names one value of type `T` in a context. Keys are compared by identity. */
export interface ContextKey<T> {
  readonly fallback: T;
}

type Entry = readonly [key: ContextKey<unknown>, value: unknown];

/** An immutable set of values that belongs to a subscription. */
export class Context {
  static readonly EMPTY: Context = new Context([]);

  readonly #entries: readonly Entry[];

  private constructor(entries: readonly Entry[]) {
    this.#entries = entries;
  }

  get<T>(key: ContextKey<T>): T {
    for (const entry of this.#entries) {
      if (entry[0] === key) return entry[1] as T;
    }
    return key.fallback;
  }

  with<T>(key: ContextKey<T>, value: T): Context {
    if (this.#entries.length === 0) return new Context([[key, value]]);
    const entries = this.#entries.filter((entry) => entry[0] !== key);
    entries.push([key, value]);
    return new Context(entries);
  }
}

const storage = new AsyncLocalStorage<Context>();

/** The context of the code that is running. */
export function currentContext(): Context {
  return storage.getStore() ?? Context.EMPTY;
}

/** Calls `action` in `context`, which then follows its promises, timers and callbacks. */
export function runIn<T>(context: Context, action: () => T): T {
  return context === currentContext() ? action() : storage.run(context, action);
}

/** Like `runIn`. Passing the arguments along spares a hot path its closure. */
export function applyIn<A, B, C>(
  context: Context,
  action: (a: A, b: B, c: C) => void,
  a: A,
  b: B,
  c: C,
): void {
  if (context === currentContext()) action(a, b, c);
  else storage.run(context, action, a, b, c);
}
