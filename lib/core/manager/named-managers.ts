import { IllegalTransactionStateError } from '../errors';

export const DEFAULT_NAME = 'default';

const managers = new Map<string, object>();

/** The managers that a framework has registered. They take no name from a manager that was made with it. */
const registered = new Map<string, object>();

let latestDefault: object | undefined;

/** A later manager takes the name over, as when each test makes its own. */
export function nameManager(
  name: string,
  manager: object,
  by: 'constructor' | 'framework' = 'constructor',
): void {
  (by === 'constructor' ? managers : registered).set(name, manager);
  if (name === DEFAULT_NAME) latestDefault = manager;
}

export function managerNamed(name: string): object {
  const manager = managers.get(name) ?? registered.get(name);
  if (manager) return manager;
  const names = new Set([...managers.keys(), ...registered.keys()]);
  const known = [...names].map((other) => JSON.stringify(other)).join(', ') || 'none';
  throw new IllegalTransactionStateError(
    `No manager is called ${JSON.stringify(name)}. Known names: ${known}. Make one with ` +
      'new ReactiveTransactionManager(adapter, { name }) before the method is called.',
  );
}

export function defaultManager(): object {
  return latestDefault ?? managerNamed(DEFAULT_NAME);
}
