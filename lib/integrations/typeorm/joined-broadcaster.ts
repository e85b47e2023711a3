import type { Broadcaster, BroadcasterClass, BroadcastResult, Runner } from './internals';
import type { Link } from './link';
import { relaying } from './runner-data';
import type { RunnerTransactions } from './runner-transactions';

/** The methods for events about entities and statements. */
const EVENT_METHOD = /^broadcast(?!\w*Transaction)\w+Event$/;

const DONE = Promise.resolve();

type EventMethod = (this: Broadcaster, result: BroadcastResult, ...args: unknown[]) => void;

/** A query runner, as its broadcaster needs it. */
export interface Source extends Runner {
  readonly transactions: RunnerTransactions;
  /** Whether it is in a transaction that was left to TypeORM. */
  readonly isInNativeTransaction: boolean;
}

/**
 * A subclass of TypeORM's broadcaster that calls listeners in the runner's transaction, so that the repositories
 * and services they use join it.
 */
export function joinedBroadcasterClass(
  Base: BroadcasterClass,
  link: Link,
): new (source: Source) => Broadcaster {
  class JoinedBroadcaster extends Base {
    readonly source: Source;

    constructor(source: Source) {
      super(source);
      this.source = source;
    }

    /** Each statement awaits this, and its promises are a large part of the statement's cost. */
    override broadcast(event: string, ...args: unknown[]): Promise<void> {
      return event === 'BeforeQuery' && !link.hasSubscribers ? DONE : super.broadcast(event, ...args);
    }
  }

  function deliver(source: Source, method: EventMethod, result: BroadcastResult, args: unknown[]): void {
    const runner = link.currentEvents()?.runner ?? source;
    const call = (): void => relaying(source, runner, () => method.call(new Base(runner), result, ...args));
    const starting = link.announceStart();
    const callLater = (): Promise<unknown> => {
      const { length } = result.promises;
      call();
      return Promise.all(result.promises.slice(length));
    };
    if (starting) result.promises.push(starting.then(callLater));
    else call();
  }

  const methods = Base.prototype as Record<string, EventMethod>;
  for (const name of Object.getOwnPropertyNames(methods).filter((name) => EVENT_METHOD.test(name))) {
    const joined = function (this: JoinedBroadcaster, result: BroadcastResult, ...args: unknown[]): void {
      const { source } = this;
      const method = methods[name] as EventMethod;
      const isAsUsual = source.isInNativeTransaction || !(link.hasSubscribers || source.transactions.hasOwn);
      if (isAsUsual) method.call(this, result, ...args);
      else source.transactions.enter(() => deliver(source, method, result, args));
    };
    Object.assign(JoinedBroadcaster.prototype, { [name]: joined });
  }
  return JoinedBroadcaster;
}
