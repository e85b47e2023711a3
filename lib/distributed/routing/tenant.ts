import { noop } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { membersOf } from '../../core/adapter/members';
import type { Target } from './routing-options';

/** The target of one key, or the wait for it. */
export interface Tenant {
  /** Unset until the lookup has answered, and for good if it did not know the key. */
  readonly target: Target | undefined;
  /** Settles with the lookup. */
  readonly lookup?: Promise<void> | undefined;
  /** Keeps the target from eviction until the function that this returns is called, once. */
  hold(): () => void;
}

/** A tenant whose target is not the router's to evict. */
export function fixedTenant(target: Target | undefined): Tenant {
  return { target, hold: holdNothing };
}

/** The members of a target, with the resources of those that are an `XaAdapter`. */
export function adaptersOf({ primary, replicas }: Target): TransactionAdapter[] {
  return [primary, ...replicas].flatMap((member) => [member, ...(membersOf.get(member) ?? [])]);
}

function holdNothing(): () => void {
  return noop;
}
