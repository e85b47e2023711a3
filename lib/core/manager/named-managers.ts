import { IllegalTransactionStateError } from '../errors';

const managers = new Map<string, object>();

/** A later manager takes the name over, as when each test makes its own. */
export function nameManager(name: string, manager: object): void {
  managers.set(name, manager);
}

export function managerNamed(name: string): object {
  const manager = managers.get(name);
  if (manager) return manager;
  const known = [...managers.keys()].map((other) => JSON.stringify(other)).join(', ') || 'none';
  throw new IllegalTransactionStateError(
    `No manager is called ${JSON.stringify(name)}. Known names: ${known}. Make one with ` +
      'new ReactiveTransactionManager(adapter, { name }) before the method is called.',
  );
}
