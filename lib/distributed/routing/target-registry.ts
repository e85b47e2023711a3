import { noop } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { Context, runIn } from '../../core/context/context';
import { describeKey, missingKey, unknownKey } from './routing-errors';
import { aTarget, type RoutingSettings, type Target } from './routing-options';

/** Knows the target of each key, and every adapter that has been part of one. */
export class TargetRegistry {
  /**
   * The first member stands for all, since they are of one kind. With only a `lookup`, it is unset until the
   * first key has been looked up.
   */
  firstMember: TransactionAdapter | undefined;
  readonly #settings: RoutingSettings;
  /** The set is weak, so that a tenant which `lookup` has dropped can be collected. */
  readonly #members = new WeakSet<TransactionAdapter>();
  /**
   * The index of each primary's next replica. With one counter for all, two tenants that alternate would each
   * get the same replica every time.
   */
  readonly #nextReplica = new WeakMap<TransactionAdapter, number>();

  constructor(settings: RoutingSettings) {
    this.#settings = settings;
    for (const [key, target] of settings.targets) this.#register(key, target);
  }

  has(adapter: TransactionAdapter): boolean {
    return this.#members.has(adapter);
  }

  find(key: string | undefined, transactionName: string | undefined): Target {
    const { targets, lookup } = this.#settings;
    const known = targets.get(key);
    if (known) return known;
    if (key === undefined) throw missingKey(transactionName);

    // A pool that the lookup opens must not keep this caller's context for life.
    const found = runIn(Context.EMPTY, () => lookup?.(key));
    if (found === undefined || found === null) throw unknownKey(key, transactionName);
    if (found instanceof Promise) {
      found.catch(noop);
      throw new TypeError(
        `The lookup gave a Promise for ${describeKey(key)}. It must be synchronous: load the tenant before ` +
          'you set its key.',
      );
    }
    const target = aTarget(found, `result of the lookup for ${describeKey(key)}`);
    this.#register(key, target);
    return target;
  }

  /** Chooses the replicas in rotation, or the primary if there are none. */
  nextReader({ primary, replicas }: Target): TransactionAdapter {
    if (replicas.length === 0) return primary;
    const turn = (this.#nextReplica.get(primary) ?? 0) % replicas.length;
    this.#nextReplica.set(primary, turn + 1);
    return replicas[turn] as TransactionAdapter;
  }

  #register(key: string | undefined, { primary, replicas }: Target): void {
    const members = [primary, ...replicas];
    const firstMember = this.firstMember ?? primary;
    const mismatched = members.find(({ name }) => name !== firstMember.name);
    if (mismatched) {
      throw new TypeError(
        `The members of a RoutingAdapter must be of one kind, but the target with ${describeKey(key)} has a ` +
          `${mismatched.name} adapter among ${firstMember.name} ones.`,
      );
    }
    this.firstMember = firstMember;
    for (const member of members) this.#members.add(member);
  }
}
