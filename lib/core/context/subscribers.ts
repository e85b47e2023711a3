/**
 * Makes a context follow the subscriber rather than the emitter. This is the only module that knows
 * RxJS 7's internals:
 *
 * - An operator's subscriber keeps its downstream subscriber in `destination`, and registers with it
 *   through `add()` before it subscribes. Scheduler actions and returned subscriptions arrive likewise.
 * - A subscription lists what was added to it in `_finalizers` (`_teardowns` in early 7.x).
 * - A scheduler action calls its own `work` property.
 *
 * So one subscriber can adopt all that is upstream of it. Adoption shadows methods on the instance and
 * recognises objects by shape, so it works across copies of RxJS. Only a subscription that is made by hand
 * passes through none of the library's operators, and to see that takes a wrapper on `Observable.prototype`.
 */
import { Observable, type Observer, Subscriber, type Subscription } from 'rxjs';
import { applyIn, Context, currentContext, runIn } from './context';

const TIE = Symbol('rxjs-transactional');

type Method = (this: Link, argument?: unknown) => void;

/** A subscription, subscriber or scheduler action. */
interface Link {
  readonly closed: boolean;
  readonly destination?: unknown;
  readonly _finalizers?: readonly unknown[] | null;
  readonly _teardowns?: readonly unknown[] | null;
  readonly scheduler?: unknown;
  add: Method;
  unsubscribe: Method;
  next?: Method;
  error?: Method;
  complete?: Method;
  work?: Method;
  [TIE]?: Tie;
}

/** A link's context and the methods that were shadowed. */
interface Tie extends Pick<Link, 'add' | 'unsubscribe' | 'next' | 'error' | 'complete' | 'work'> {
  /** Absent on a link that only passes a handover on, and otherwise follows its caller. */
  context: Context | undefined;
  /** Set in a chain that was subscribed by hand. It decides in place of `context`. */
  owner: ChainOwner | undefined;
}

/** The scope that a chain was subscribed in by hand, which keeps that chain only for a time. */
export interface ChainOwner {
  /** The context in which the chain now gets a notification that is made in `emitter`. */
  contextFor(emitter: Context): Context;
}

type TiedLink = Link & { [TIE]: Tie };

/**
 * A context that travels downstream with a value, along the subscribers in `route` and no others.
 *
 * In `getTransaction().pipe(concatMap(work), concatMap(next))` the route is both `concatMap` subscribers and
 * all below them. They keep the transaction's context when notified in it, so `work` is adopted into it for
 * good. Once the handover is over they are notified in `from`, so the `next` after a commit is outside.
 */
interface Handover {
  readonly from: Context;
  readonly route: WeakSet<Link>;
  isOver: boolean;
}

const handovers = new WeakMap<Context, Handover>();

/** While a value passes that came from another context: the link at which it came in, and that context. */
let entryLink: Link | undefined;
let entryContext = Context.EMPTY;

/** The context in which work for `subscriber` belongs. */
export function contextOf(subscriber: Subscription): Context {
  return inheritedFrom(subscriber as unknown as Link) ?? currentContext();
}

/**
 * Subscribes to `source` so that everything upstream, now or later, runs in `context`.
 * `parent` owns the subscription from before it starts, so it can stop a synchronous source.
 */
export function subscribeIn<T>(
  context: Context,
  source: Observable<T>,
  parent: Subscription,
  observer: Observer<T>,
): void {
  // eslint-disable-next-line @typescript-eslint/no-deprecated -- the one way to hold a subscriber before it is subscribed
  const subscriber = new Subscriber<T>(observer);
  tie(subscriber as unknown as Link).context = context;
  parent.add(subscriber);
  if (!subscriber.closed) runIn(context, () => source.subscribe(subscriber));
}

/** The context that `subscriber` has for good, unlike one that was subscribed by hand or follows its emitters. */
export function fixedContextOf(subscriber: Subscription): Context | undefined {
  const own = (subscriber as unknown as Link)[TIE];
  return own?.owner ? undefined : own?.context;
}

/** Subscribes as an operator does, and tells with each value the context in which that entered the chain. */
export function subscribeToEmitters<T>(
  source: Observable<T>,
  parent: Subscription,
  observer: Omit<Observer<T>, 'next'> & { next(value: T, emitter: Context): void },
): void {
  const next = (value: T): void => {
    let link: unknown = entryLink;
    while (isLink(link) && link !== own) link = link.destination;
    observer.next(value, link === own ? entryContext : currentContext());
  };
  // eslint-disable-next-line @typescript-eslint/no-deprecated -- the one way to hold a subscriber before it is subscribed
  const subscriber = new Subscriber<T>({ ...observer, next });
  const own: unknown = subscriber;
  parent.add(subscriber);
  if (!subscriber.closed) source.subscribe(subscriber);
}

/** An observer that notifies `subscriber` in the context that it has at this moment. */
export function observerFor<T>(subscriber: Subscriber<T>): Observer<T> {
  const context = contextOf(subscriber);
  return {
    next: (value) => runIn(context, () => subscriber.next(value)),
    error: (error) => runIn(context, () => subscriber.error(error)),
    complete: () => runIn(context, () => subscriber.complete()),
  };
}

/**
 * Lets notifications made in `context` keep it on their way down from `subscriber`, so that what they
 * subscribe to is adopted into it. After the returned function is called they arrive in `from` again.
 */
export function handOver(subscriber: Subscription, from: Context, context: Context): () => void {
  const handover: Handover = { from, route: new WeakSet(), isOver: false };
  for (let link: unknown = subscriber; isOpenLink(link); link = link.destination) {
    tie(link);
    handover.route.add(link);
  }
  handovers.set(context, handover);
  return () => {
    handover.isOver = true;
  };
}

let isWrapped = false;

/**
 * Wraps `subscribe`, once, so that a chain which is subscribed by hand can keep the context of that call. `ownerOf`
 * says whether a context keeps such chains.
 */
export function adoptHandSubscriptions(ownerOf: (context: Context) => ChainOwner | undefined): void {
  if (isWrapped) return;
  isWrapped = true;
  type Subscribe = (this: Lifted, next?: unknown, error?: unknown, complete?: unknown) => Subscription;
  const prototype = Observable.prototype as unknown as { subscribe: Subscribe };
  const { subscribe: original } = prototype;
  /** The source of the operator that is being subscribed. */
  let operand: unknown;
  /** The context in which a chain that is not adopted is being subscribed, if one is. */
  let unadoptedIn: Context | undefined;

  prototype.subscribe = function subscribe(next, error, complete) {
    const context = currentContext();
    if (context === Context.EMPTY) return original.call(this, next, error, complete);
    // share() connects to its source with a subscriber of its own, and that source serves other contexts too.
    const isByHand = this !== operand && context !== unadoptedIn && isEndOfChain(next);
    const owner = isByHand ? ownerOf(context) : undefined;
    if (owner) {
      // eslint-disable-next-line @typescript-eslint/no-deprecated -- makes the subscriber that subscribe() would
      if (!isLink(next)) next = Subscriber.create(next as never, error as never, complete as never);
      adopt(next, context, owner);
    }
    const outerOperand = operand;
    const outerUnadoptedIn = unadoptedIn;
    operand = this.source;
    const nextTie = isLink(next) ? next[TIE] : undefined;
    unadoptedIn = nextTie?.context ? undefined : context;
    try {
      return original.call(this, next, error, complete);
    } finally {
      operand = outerOperand;
      unadoptedIn = outerUnadoptedIn;
    }
  };
}

/** An Observable that an operator has made keeps the one before it. */
interface Lifted {
  readonly source?: unknown;
}

/** Whether `observer` is a user's, or stands for one. An operator's subscriber leads on, and so does a Subject. */
function isEndOfChain(observer: unknown): boolean {
  if (isLink(observer) && observer[TIE]) return false;
  const last = (isLink(observer) ? observer.destination : observer) as Partial<Link> | null | undefined;
  return typeof last?.unsubscribe !== 'function' || !('closed' in last);
}

function isLink(value: unknown): value is Link {
  if (typeof value !== 'object' || value === null) return false;
  const link = value as Partial<Link>;
  return typeof link.add === 'function' && typeof link.unsubscribe === 'function' && 'closed' in link;
}

function isOpenLink(value: unknown): value is Link {
  return isLink(value) && !value.closed;
}

/** A link that has a context keeps it, unless it was subscribed by hand and turns out to be part of another chain. */
function adopt(link: unknown, context: Context, owner: ChainOwner | undefined): void {
  if (!isOpenLink(link)) return;
  const own = tie(link);
  if (own.context && (owner || !own.owner)) return;
  own.context = context;
  own.owner = owner;
  // What was subscribed with a plain observer is only seen afterwards, with its upstream already built.
  const upstream = link._finalizers ?? link._teardowns;
  if (upstream) for (const child of upstream) adopt(child, context, owner);
}

function tie(link: Link): Tie {
  if (link[TIE]) return link[TIE];
  const { add, unsubscribe, next, error, complete, work } = link;
  const created: Tie = {
    context: undefined,
    owner: undefined,
    add,
    unsubscribe,
    next,
    error,
    complete,
    work,
  };
  link[TIE] = created;
  link.add = addAndAdopt as Method;
  link.unsubscribe = unsubscribeInContext;
  if (next && error && complete) {
    link.next = nextInContext;
    link.error = errorInContext;
    link.complete = completeInContext;
  } else if (work && link.scheduler) {
    link.work = workInContext;
  }
  return created;
}

function addAndAdopt(this: TiedLink, child: unknown): void {
  if (typeof child === 'object' && child !== this) {
    const { context, owner } = this[TIE];
    const handed = handedOverTo(this, currentContext());
    if (handed) adopt(child, handed, undefined);
    else if (context) adopt(child, context, owner);
  }
  this[TIE].add.call(this, child);
}

function nextInContext(this: Link, value: unknown): void {
  callInContext(this, (this as TiedLink)[TIE].next, value);
}

function errorInContext(this: Link, error: unknown): void {
  callInContext(this, (this as TiedLink)[TIE].error, error);
}

function completeInContext(this: Link): void {
  callInContext(this, (this as TiedLink)[TIE].complete, undefined);
}

function unsubscribeInContext(this: Link): void {
  callInContext(this, (this as TiedLink)[TIE].unsubscribe, undefined);
}

function workInContext(this: Link, state: unknown): void {
  callInContext(this, (this as TiedLink)[TIE].work, state);
}

function callInContext(link: Link, method: Method | undefined, argument: unknown): void {
  const current = currentContext();
  const own = link[TIE];
  const arrival = current === own?.context && !own.owner ? current : arrivalAt(link, current);
  if (arrival === current) {
    call(link, method, argument);
    return;
  }
  const outerLink = entryLink;
  const outerContext = entryContext;
  entryLink = method === own?.next ? link : undefined;
  entryContext = current;
  try {
    applyIn(arrival, call, link, method, argument);
  } finally {
    entryLink = outerLink;
    entryContext = outerContext;
  }
}

function call(link: Link, method: Method | undefined, argument: unknown): void {
  method?.call(link, argument);
}

/** The context for something subscribed on behalf of `link`. */
function inheritedFrom(link: Link): Context | undefined {
  if (!link[TIE]) return undefined;
  const current = currentContext();
  return handedOverTo(link, current) ?? ownContextOf(link, current);
}

/** A handover counts even when it is over: work that is late for a transaction must be refused, not moved out of it. */
function handedOverTo(link: Link, current: Context): Context | undefined {
  return current !== link[TIE]?.context && handovers.get(current)?.route.has(link) ? current : undefined;
}

/** The context in which `link` receives a notification that was made in `current`. */
function arrivalAt(link: Link, current: Context): Context {
  const handover = handovers.get(current);
  if (!handover?.route.has(link)) return ownContextOf(link, current) ?? current;
  return handover.isOver ? arrivalAt(link, handover.from) : current;
}

function ownContextOf({ [TIE]: own }: Link, current: Context): Context | undefined {
  return own?.owner?.contextFor(current) ?? own?.context;
}
