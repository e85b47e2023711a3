import { type MeterProvider, metrics } from '@opentelemetry/api';
import { map, type Observable, of } from 'rxjs';
import { aTimeout, type Check, checkOptions, type Checks, invalid } from '../../core/options/checks';
import { GaugeCallback, type GaugeFamily } from './gauge-callback';
import { GaugeSource } from './gauge-source';
import { aMeterProvider, having, SCOPE } from './providers';

type Named<Source> = Readonly<Record<string, Source>>;

/** Things whose `age` is in ms. */
type Aged = readonly { readonly age: number }[];

/** The options of `registerGauges()`. Each key of a list becomes the attribute `rxjs_transactional.source`. */
export interface GaugeOptions {
  /** `ReactiveTransactionManager`s, for their open transactions. */
  readonly managers?: Named<{ openTransactions(): Aged }> | undefined;
  /** `Outbox`es, for their backlogs. */
  readonly outboxes?:
    Named<{ backlog(): Observable<{ waiting: number; oldestAge: number; parked: number }> }> | undefined;
  /** `XaAdapter`s, for their branches in doubt. */
  readonly xa?: Named<{ inDoubt(): Observable<Aged> }> | undefined;
  /** How many ms a collection waits for a database. Keep it below the collection's own limit. Default: 5000. */
  readonly timeout?: number | undefined;
  /** Default: the one that is global at the time of the call. */
  readonly meterProvider?: MeterProvider | undefined;
}

const CHECKS: Checks<GaugeOptions> = {
  managers: named('openTransactions', 'a ReactiveTransactionManager'),
  outboxes: named('backlog', 'an Outbox'),
  xa: named('inDoubt', 'an XaAdapter'),
  timeout: aTimeout,
  meterProvider: aMeterProvider,
};

const TRANSACTIONS: GaugeFamily = {
  name: 'transaction',
  gauges: {
    open: { description: "A manager's open transactions.", unit: '{transaction}' },
    oldest_age: { description: "The age of a manager's oldest open transaction.", unit: 's' },
  },
  isRemote: false,
};

const OUTBOX: GaugeFamily = {
  name: 'outbox',
  gauges: {
    waiting: { description: 'Messages that are neither handled nor parked.', unit: '{message}' },
    oldest_age: { description: 'The age of the oldest waiting message.', unit: 's' },
    parked: { description: 'Messages that are parked.', unit: '{message}' },
  },
  isRemote: true,
};

const XA: GaugeFamily = {
  name: 'xa',
  gauges: {
    in_doubt: { description: 'Branches that are prepared and not finished.', unit: '{branch}' },
    oldest_age: { description: 'The age of the oldest branch in doubt.', unit: 's' },
  },
  isRemote: true,
};

/**
 * Reports open transactions, outboxes' backlogs and branches in doubt at each collection of the SDK. Returns a function
 * that switches these gauges off: call it before you end their pools.
 */
export function registerGauges(options: GaugeOptions): () => void {
  const checked = checkOptions(options, CHECKS, 'options of registerGauges()');
  const { managers, outboxes, xa, timeout = 5_000, meterProvider = metrics } = checked;
  if (!managers && !outboxes && !xa) throw new TypeError('registerGauges() needs managers, outboxes or xa.');
  const meter = meterProvider.getMeter(SCOPE);

  const callbacksOf = <Source>(
    family: GaugeFamily,
    sources: Named<Source> | undefined,
    read: (source: Source) => Observable<number[]>,
  ): GaugeCallback[] =>
    Object.entries(sources ?? {}).map(([key, source]) => {
      const label = `the ${family.name} gauges of ${JSON.stringify(key)}`;
      return new GaugeCallback(meter, family, key, new GaugeSource(label, () => read(source), timeout));
    });

  const callbacks = [
    ...callbacksOf(TRANSACTIONS, managers, (tm) => of(countAndAge(tm.openTransactions()))),
    ...callbacksOf(OUTBOX, outboxes, (outbox) =>
      outbox.backlog().pipe(map(({ waiting, oldestAge, parked }) => [waiting, oldestAge / 1000, parked])),
    ),
    ...callbacksOf(XA, xa, (adapter) => adapter.inDoubt().pipe(map(countAndAge))),
  ];
  for (const callback of callbacks) callback.switchOn();
  return () => callbacks.forEach((callback) => callback.switchOff());
}

function countAndAge(things: Aged): number[] {
  return [things.length, things.reduce((oldest, { age }) => Math.max(oldest, age), 0) / 1000];
}

function named<Source>(method: string, expected: string): Check<Named<Source>> {
  const check = having(method, expected);
  return (value, label) => {
    const prototype: unknown = typeof value === 'object' && value !== null && Object.getPrototypeOf(value);
    // Under Jest, a plain object may have another realm's prototype.
    if (prototype === false || (prototype !== null && Object.getPrototypeOf(prototype) !== null))
      throw invalid(label, value, 'an object that gives each a name, such as { main: … }');
    for (const [key, source] of Object.entries(value as object))
      check(source, `${JSON.stringify(key)} of ${label}`);
    return value as Named<Source>;
  };
}
