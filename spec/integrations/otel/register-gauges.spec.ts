import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { expect } from 'chai';
import { defer, EMPTY, type Observable, of, Subject } from 'rxjs';
import { currentTransaction, ReactiveTransactionManager } from '../../../lib';
import { type GaugeOptions, registerGauges } from '../../../lib/integrations/otel';
import { RecordingAdapter } from '../../../lib/testing';
import { onEachServer, setUp } from '../../distributed/outbox/fixture';
import { setUp as setUpXa, strand } from '../../distributed/xa/fixture';
import { describeXa } from '../../distributed/xa/sites';
import { afterSpec } from '../../support/clean-up';
import { boom, boom$, deferred, value } from '../../support/observe';
import { until } from '../../support/server';
import { OnDemandReader } from './sdk';

const BACKLOG = { waiting: 3, oldestAge: 1500, parked: 1 };

const outboxGauges = (waiting: number, age: number, parked: number, up: number) => ({
  'outbox.waiting main': waiting,
  'outbox.oldest_age main': age,
  'outbox.parked main': parked,
  'outbox.up main': up,
});
const KNOWN = outboxGauges(3, 1.5, 1, 1);
const UNKNOWN = outboxGauges(NaN, NaN, NaN, 0);

function start(options: GaugeOptions) {
  const reader = new OnDemandReader();
  const meterProvider = new MeterProvider({ readers: [reader] });
  const switchOff = registerGauges({ meterProvider, ...options });
  afterSpec('managers', switchOff);

  /** What the SDK would export, by each gauge's name and source. */
  async function collect() {
    const { resourceMetrics, errors } = await reader.collect();
    expect(errors).to.eql([]);
    const points = resourceMetrics.scopeMetrics[0].metrics.flatMap(({ descriptor, dataPoints }) =>
      dataPoints.map(({ attributes, value: measured }) => [
        `${descriptor.name.replace('rxjs_transactional.', '')} ${attributes['rxjs_transactional.source']}`,
        measured,
      ]),
    );
    return Object.fromEntries(points);
  }
  return { collect, switchOff, meterProvider };
}

/** Gauges of an outbox whose reads give these, one after the other. */
function scripted(reads: (() => Observable<typeof BACKLOG>)[], timeout?: number) {
  return start({ outboxes: { main: { backlog: () => reads.shift()() } }, timeout });
}

describe('registerGauges', () => {
  it("reports each manager's open transactions, and zeros when they have ended", async () => {
    const [main, other] = [1, 2].map(() => new ReactiveTransactionManager(new RecordingAdapter()));
    const { collect } = start({ managers: { main, other } });
    const end = deferred();
    const running = [1, 2].map(() => main.run(() => end.promise));
    const [{ age }] = main.openTransactions();
    const gauges = await collect();
    expect(gauges).to.include({ 'transaction.open main': 2, 'transaction.open other': 0 });
    expect(gauges['transaction.oldest_age main']).to.be.within(
      age / 1000,
      main.openTransactions()[0].age / 1000,
    );
    end.resolve();
    await Promise.all(running);
    expect(await collect()).to.include({ 'transaction.open main': 0, 'transaction.oldest_age main': 0 });
  });

  it('reports branches in doubt, whatever becomes of another source', async () => {
    const bank = { inDoubt: () => of([{ age: 20 }, { age: 90_000 }]) };
    expect(await start({ xa: { bank, down: { inDoubt: () => boom$ } } }).collect()).to.eql({
      ...{ 'xa.in_doubt bank': 2, 'xa.oldest_age bank': 90, 'xa.up bank': 1 },
      ...{ 'xa.in_doubt down': NaN, 'xa.oldest_age down': NaN, 'xa.up down': 0 },
    });
  });

  it('reports neither the last value nor zero after a read that fails, and recovers', async () => {
    const throwing = () => {
      throw boom;
    };
    for (const failing of [() => boom$, () => EMPTY, throwing]) {
      const { collect } = scripted([() => of(BACKLOG), failing, () => of(BACKLOG)]);
      expect([await collect(), await collect(), await collect()]).to.eql([KNOWN, UNKNOWN, KNOWN]);
    }
  });

  it('starts no read beside one that hangs, and drops its late answer', async () => {
    const late = new Subject<typeof BACKLOG>();
    const reads = [() => late, () => of(BACKLOG)];
    const { collect } = scripted(reads, 5);
    expect([await collect(), await collect(), reads.length]).to.eql([UNKNOWN, UNKNOWN, 1]);
    late.next({ ...BACKLOG, waiting: 99 });
    await new Promise(setImmediate);
    expect(await collect()).to.eql(KNOWN);
  });

  it('shares a read among collections that overlap', async () => {
    const answer = new Subject<typeof BACKLOG>();
    const { collect } = scripted([() => answer], 60_000);
    const both = Promise.all([collect(), collect()]);
    await until('it reads', () => answer.observed);
    answer.next(BACKLOG);
    expect(await both).to.eql([KNOWN, KNOWN]);
  });

  it('reads outside the transaction in which a collection starts', async () => {
    const tm = new ReactiveTransactionManager(new RecordingAdapter());
    const { collect } = scripted([() => defer(() => (currentTransaction(tm) ? boom$ : of(BACKLOG)))]);
    expect(await tm.run(collect)).to.eql(KNOWN);
  });

  it('stops its read when it is switched off, and leaves no value behind', async () => {
    const hanging = new Subject<typeof BACKLOG>();
    const { collect, switchOff } = scripted([() => of(BACKLOG), () => hanging], 60_000);
    await collect();
    const collecting = collect();
    await until('it reads', () => hanging.observed);
    switchOff();
    expect(hanging.observed).to.equal(false);
    const off = outboxGauges(NaN, NaN, NaN, NaN);
    expect([await collecting, await collect(), await collect()]).to.eql([off, off, off]);
  });

  it('gives way to gauges that are registered under the same name afterwards', async () => {
    const { collect, switchOff, meterProvider } = scripted([]);
    switchOff();
    afterSpec(
      'managers',
      registerGauges({ meterProvider, outboxes: { main: { backlog: () => of(BACKLOG) } } }),
    );
    expect([await collect(), await collect()]).to.eql([KNOWN, KNOWN]);
  });

  it('refuses a name that is in use, and registers nothing of that call', async () => {
    const { collect, meterProvider } = scripted([() => of(BACKLOG)]);
    const outbox = { backlog: () => boom$ };
    const again = () => registerGauges({ meterProvider, outboxes: { other: outbox, main: outbox } });
    expect(again).to.throw('the outbox gauges of "main" already');
    expect(await collect()).to.eql(KNOWN);
  });

  it('refuses bad options', () => {
    const tm = new ReactiveTransactionManager(new RecordingAdapter());
    for (const [options, message] of [
      [undefined, 'needs managers, outboxes or xa'],
      [{ outbox: {} }, 'Unknown key "outbox"'],
      [{ managers: tm }, 'gives each a name'],
      [{ managers: [tm] }, 'gives each a name'],
      [{ managers: new Map([['main', tm]]) }, 'gives each a name'],
      [{ managers: null }, 'gives each a name'],
      [{ outboxes: { main: tm } }, /"main" of "outboxes".*expected an Outbox/],
      [{ xa: { main: undefined } }, 'expected an XaAdapter'],
      [{ managers: { tm }, timeout: 0 }, '"timeout"'],
    ])
      expect(() => registerGauges(options)).to.throw(TypeError, message);
  });
});

onEachServer('registerGauges', (server) => {
  it("follows a real outbox's backlog, and the loss of its table", async () => {
    const { outbox, send } = await setUp(server);
    const { collect } = start({ outboxes: { main: outbox }, timeout: 60_000 });
    expect(await collect()).to.eql(outboxGauges(0, 0, 0, 1));
    await send([1], [2]);
    await server.look('update rxtx_outbox set created_at = created_at - 3600000');
    const gauges = await collect();
    expect(gauges).to.include({ 'outbox.waiting main': 2, 'outbox.parked main': 0 });
    expect(gauges['outbox.oldest_age main']).to.be.within(3600, 7200);
    await server.look('drop table rxtx_outbox');
    expect(await collect()).to.eql(UNKNOWN);
  });
});

describeXa('registerGauges', () => {
  it('follows a real branch in doubt until it is resolved', async () => {
    const layout = ['mysql', 'pg'] as const;
    const { xa } = await setUpXa(layout);
    const { collect } = start({ xa: { bank: xa }, timeout: 60_000 });
    const transactionId = await strand(layout, 1, 'commit');
    const gauges = await collect();
    expect(gauges).to.include({ 'xa.in_doubt bank': 1, 'xa.up bank': 1 });
    expect(gauges['xa.oldest_age bank']).to.be.within(0, 600);
    await value(xa.resolve({ transactionId, resource: 'b' }, 'commit'));
    expect(await collect()).to.eql({ 'xa.in_doubt bank': 0, 'xa.oldest_age bank': 0, 'xa.up bank': 1 });
  });
});
