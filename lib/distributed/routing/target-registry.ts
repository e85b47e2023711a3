import type { TransactionAdapter } from '../../core/adapter/adapter';
import { describeKey, missingKey, unknownKey } from './routing-errors';
import type { RoutingSettings, Target } from './routing-options';
import { adaptersOf, fixedTenant, type Tenant } from './tenant';
import { TenantCache } from './tenant-cache';

/** Knows the target of each key, and every adapter that has been part of one. */
export class TargetRegistry {
  /**
   * The template or else the first member stands for all, since they are of one kind. With only a `lookup`, it is
   * unset until the first key has been looked up.
   */
  firstMember: TransactionAdapter | undefined;
  readonly cache: TenantCache;
  readonly #fixed = new Map<string | undefined, Tenant>();
  /** The set is weak, so that a tenant which has been dropped can be collected. */
  readonly #members = new WeakSet<TransactionAdapter>();

  constructor(settings: RoutingSettings) {
    this.firstMember = settings.template;
    this.cache = new TenantCache(settings, (key, target) => this.#register(key, target));
    for (const [key, target] of settings.targets) {
      this.#register(key, target);
      this.#fixed.set(key, fixedTenant(target));
    }
  }

  has(adapter: TransactionAdapter): boolean {
    return this.#members.has(adapter);
  }

  /** The result has a `target`, or else a `lookup` to wait for. */
  find(key: string | undefined, transactionName: string | undefined): Tenant {
    const fixed = this.#fixed.get(key);
    if (fixed) return fixed;
    if (key === undefined) throw missingKey(transactionName);
    const tenant = this.cache.find(key);
    if (!tenant.target && !tenant.lookup) throw unknownKey(key, transactionName);
    return tenant;
  }

  #register(key: string | undefined, target: Target): void {
    const firstMember = this.firstMember ?? target.primary;
    const mismatched = [target.primary, ...target.replicas].find(({ name }) => name !== firstMember.name);
    if (mismatched) {
      throw new TypeError(
        `The members of a RoutingAdapter must be of one kind, but the target with ${describeKey(key)} has a ` +
          `${mismatched.name} adapter among ${firstMember.name} ones.`,
      );
    }
    this.firstMember = firstMember;
    for (const adapter of adaptersOf(target)) this.#members.add(adapter);
  }
}
