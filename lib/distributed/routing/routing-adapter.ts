import { isObservable, type MonoTypeOperatorFunction, type Observable, type Subscriber } from 'rxjs';
import { routedPoolLike } from '../../adapters/stand-in/routed-pool';
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';
import { setRouter } from '../../core/connection/router';
import { currentContext, runIn } from '../../core/context/context';
import { contextOf, observerFor } from '../../core/context/subscribers';
import { aFunction, aString, invalid } from '../../core/options/checks';
import { type Isolation, ISOLATIONS } from '../../core/options/options';
import { activeTransactionIn } from '../../core/transaction/active-transaction';
import { ColdObservable } from '../../core/transaction/cold-observable';
import { TargetRegistry } from './target-registry';
import { forwardBatch, forwardCollection, forwardMethod, forwardQuery, type MethodOf } from './forwarding';
import { KeyRouter } from './key-router';
import { noPool } from './routing-errors';
import { type RoutingOptions, toSettings } from './routing-options';
import { switchKey } from './switch-key';
import type { Tenant } from './tenant';

/**
 * Chooses among adapters of one kind by a key in the subscriber's context, such as a tenant or a shard, and
 * sends `readOnly` transactions to replicas. A transaction stays on the member on which it began.
 */
export class RoutingAdapter<
  Member extends TransactionAdapter = TransactionAdapter,
> implements TransactionAdapter {
  readonly name: string = 'routing';
  /** The SQL members' `query`, on the member that is chosen at subscription. */
  readonly query: MethodOf<Member, 'query'>;
  /** The SQL members' `batch`, for statements from this adapter's own `query`. */
  readonly batch: MethodOf<Member, 'batch'>;
  /** The MySQL members' `execute`, on the member that is chosen at subscription. */
  readonly execute: MethodOf<Member, 'execute'>;
  /** The members' `use`, on the member that is chosen at subscription. */
  readonly use: MethodOf<Member, 'use'>;
  /** The SQL members' `readBatches`, on the member that is chosen at subscription. */
  readonly readBatches: MethodOf<Member, 'readBatches'>;
  /** The MongoDB members' `collection`. Each of its methods chooses the member at subscription. */
  readonly collection: MethodOf<Member, 'collection'>;
  readonly #registry: TargetRegistry;
  readonly #router: KeyRouter;
  readonly #template: TransactionAdapter | undefined;
  #pool: object | undefined;

  constructor(options: RoutingOptions<Member>) {
    const settings = toSettings(options);
    this.#registry = new TargetRegistry(settings);
    this.#router = new KeyRouter(this, this.#registry, settings);
    this.#template = settings.template;
    setRouter(this, this.#router);

    const route = this.route.bind(this);
    const subscribe = this.#subscribeOnMember.bind(this);
    this.query = forwardQuery(this, subscribe) as MethodOf<Member, 'query'>;
    this.batch = forwardBatch(this, subscribe) as MethodOf<Member, 'batch'>;
    this.execute = forwardMethod(route, 'execute') as MethodOf<Member, 'execute'>;
    this.use = forwardMethod(route, 'use') as MethodOf<Member, 'use'>;
    this.readBatches = forwardMethod(route, 'readBatches') as MethodOf<Member, 'readBatches'>;
    this.collection = forwardCollection(route) as MethodOf<Member, 'collection'>;
  }

  /**
   * Runs everything upstream with `key`. It goes after `transactional()`, which reads the key when it begins.
   *
   * @throws TypeError at once, if `key` is not a string.
   */
  withKey<T>(key: string): MonoTypeOperatorFunction<T> {
    aString(key, 'key of withKey()');
    return switchKey((outer) => this.#router.withKey(outer, key));
  }

  /** Runs an async function with `key`, and resolves with its result. */
  async runWithKey<T>(key: string, work: () => PromiseLike<T> | T): Promise<T> {
    aString(key, 'key of runWithKey()');
    aFunction(work, 'second argument of runWithKey()');
    // A lazy thenable starts when it is awaited, which must be with the key too.
    const result = await runIn(this.#router.withKey(currentContext(), key), async () => await work());
    if (!isObservable(result)) return result;
    ColdObservable.dismiss(result);
    throw new TypeError(
      'The function of runWithKey() gave an Observable, which would be subscribed without the key. Await it ' +
        'with lastValueFrom(), or use withKey().',
    );
  }

  /** For the methods of your own adapters: on subscription, gives the chosen member to `work`. */
  route<T>(work: (member: Member) => Observable<T>): Observable<T> {
    aFunction(work, 'argument of route()');
    return new ColdObservable((subscriber) => this.#subscribeOnMember(work, subscriber));
  }

  /**
   * Forgets the target that `lookup` gave for `key`, so that new work asks again. Its `onEvict` is called once the
   * work that is on it has ended.
   */
  evict(key: string): void {
    this.#registry.cache.evict(aString(key, 'key of evict()'));
  }

  /** For a shutdown: evicts every tenant, and resolves when their work has ended and each `onEvict` has finished. */
  evictAll(): Promise<void> {
    return this.#registry.cache.evictAll();
  }

  /**
   * A stand-in for the pools of all SQL members, so that one ORM instance serves every tenant. Each statement goes to
   * the member of its caller's key, in the caller's transaction.
   *
   * @throws TypeError if the members have no pool, or if there is a `lookup` with no `targets` and no `template`.
   */
  get pool(): MethodOf<Member, 'pool'> {
    const template = this.#template;
    this.#pool ??= template && routedPoolLike(template, this);
    if (!this.#pool) throw noPool(template);
    return this.#pool as MethodOf<Member, 'pool'>;
  }

  /** For the manager: the members' limit, for the waits that come before a member is chosen. */
  get acquireTimeout(): number | undefined {
    return this.#registry.firstMember?.acquireTimeout;
  }

  /**
   * For the manager: the members' levels. Until a member is known, this lists all levels, and the level is
   * checked when a member is chosen.
   */
  get isolationLevels(): readonly Isolation[] {
    return this.#registry.firstMember?.isolationLevels ?? ISOLATIONS;
  }

  /** For the manager: whether the members have savepoints. */
  get supportsSavepoints(): boolean {
    return this.#registry.firstMember?.supportsSavepoints ?? false;
  }

  /** For the manager: whether `member` is one of its adapters. */
  covers(member: TransactionAdapter): boolean {
    return this.#registry.has(member);
  }

  /** Always rejects. The manager takes its connections from the chosen member. */
  connect(): Promise<AdapterConnection> {
    return Promise.reject(
      new TypeError(
        'A RoutingAdapter has no connections of its own, so it cannot be part of another adapter.',
      ),
    );
  }

  /** Whether the members call `error` transient, which `retry` repeats by default. */
  isTransient(error: unknown): boolean {
    return this.#registry.firstMember?.isTransient?.(error) ?? false;
  }

  /** `awaited` is the tenant whose lookup the work has waited for. */
  #subscribeOnMember<T>(
    work: (member: Member) => Observable<T>,
    subscriber: Subscriber<T>,
    awaited?: Tenant,
  ): void {
    if (subscriber.closed) return;
    const context = contextOf(subscriber);
    const { member, lookup, tenant } = this.#router.place(context, awaited);
    if (tenant) subscriber.add(tenant.hold());
    if (lookup) {
      const resume = (): void => runIn(context, () => this.#subscribeOnMember(work, subscriber, tenant));
      // Savepoints and the pool's statements take their turns at once, and must not overtake this work.
      const turn = activeTransactionIn(context, this)?.queue.take();
      lookup.then(turn ? () => turn.queue.fill(turn, resume) : resume).catch(observerFor(subscriber).error);
      return;
    }
    const source: unknown = work(member as Member);
    if (!isObservable(source)) throw invalid("result of route()'s function", source, 'an Observable');
    // The subscriber is passed on as it is, so that the statement has the context in which the member was
    // chosen.
    (source as Observable<T>).subscribe(subscriber);
  }
}
