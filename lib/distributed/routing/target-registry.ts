import { noop } from 'rxjs';
import type { TransactionAdapter } from '../../core/adapter/adapter';
import { Context, runIn } from '../../core/context/context';
import { describeKey, missingKey, unknownKey } from './routing-errors';
import { aTarget, type RoutingSettings, type Target } from './routing-options';

/** Knows the target of each key, and every adapter that has been part of one. */
export class Directory {
  /** The first member, which stands for all since they are of one kind. With `lookup` alone it comes late. */
  model: TransactionAdapter | undefined;
  readonly #settings: RoutingSettings;
  /** Weak, so that a tenant which `lookup` has dropped can be collected. */
  readonly #members = new WeakSet<TransactionAdapter>();
  /** By primary. One count for all would send each of two alternating tenants to the same replica for ever. */
  readonly #turns = new WeakMap<TransactionAdapter, number>();

  constructor(settings: RoutingSettings) {
    this.#settings = settings;
    for (const [key, target] of settings.targets) this.#admit(key, target);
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
    this.#admit(key, target);
    return target;
  }

  /** The replicas take turns. With none, the primary reads. */
  nextReader({ primary, replicas }: Target): TransactionAdapter {
    if (replicas.length === 0) return primary;
    const turn = (this.#turns.get(primary) ?? 0) % replicas.length;
    this.#turns.set(primary, turn + 1);
    return replicas[turn] as TransactionAdapter;
  }

  #admit(key: string | undefined, { primary, replicas }: Target): void {
    const members = [primary, ...replicas];
    const model = this.model ?? primary;
    const odd = members.find(({ name }) => name !== model.name);
    if (odd) {
      throw new TypeError(
        `The members of a RoutingAdapter must be of one kind, but the target with ${describeKey(key)} has a ` +
          `${odd.name} adapter among ${model.name} ones.`,
      );
    }
    this.model = model;
    for (const member of members) this.#members.add(member);
  }
}
