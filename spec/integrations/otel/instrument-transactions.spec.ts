import { hasSubscribers } from 'node:diagnostics_channel';
import { SpanStatusCode } from '@opentelemetry/api';
import { expect } from 'chai';
import { concat, concatMap, defer, EMPTY, finalize, map, NEVER, of, Subject, take, tap, timer } from 'rxjs';
import { transactional } from '../../../lib';
import { instrumentTransactions } from '../../../lib/integrations/otel';
import { setUp } from '../../support/fixture';
import { describeMysql, setUp as setUpMysql } from '../../support/mysql';
import { boom, boom$, deferred, failure, ids, swallow, value, values, watch } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { committed } from '../../support/server';
import { activeName, startSdk } from './sdk';

const key = (name: string) => `rxjs_transactional.transaction.${name}`;
const WAIT = 'rxjs_transactional.connection.wait_time';
const { ERROR, UNSET } = SpanStatusCode;
const endingOf = ({ attributes, status }) => [
  attributes[key('outcome')],
  attributes['error.type'],
  status.code,
];

describe('the span of a transaction', () => {
  it('says what was asked for, how it ended and how long it waited for the pool', async () => {
    const { ended } = startSdk();
    const { tm, insert, pool } = setUp({ max: 1 });
    const held = await pool.connect();
    const paying = values(insert(1).pipe(transactional(tm, { name: 'pay', isolation: 'SERIALIZABLE' })));
    setTimeout(() => held.release(), 30);
    await paying;

    const [{ name, attributes }] = ended;
    expect(name).to.equal('transaction pay');
    expect(attributes).to.eql({
      'db.system.name': 'postgresql',
      [key('name')]: 'pay',
      [key('propagation')]: 'REQUIRED',
      [key('isolation')]: 'SERIALIZABLE',
      [key('read_only')]: false,
      [key('attempt')]: 1,
      [key('outcome')]: 'committed',
      [WAIT]: attributes[WAIT],
    });
    expect(attributes[WAIT]).to.be.within(0.02, 15);
  });

  it('is a child of what was active at subscription, on every attempt', async () => {
    const { ended, under } = startSdk();
    const retry = { count: 2, when: () => true };
    const work$ = await under('built', () =>
      setUp().tm.execute((tx) => (tx.attempt < 3 ? boom$ : EMPTY), { retry }),
    );
    await under('request', () => values(work$));
    const attempts = ended.filter(({ name }) => name === 'transaction');
    const { spanId } = ended.at(-1).spanContext();
    expect(attempts.map((span) => [span.attributes[key('attempt')], span.parentSpanContext.spanId])).to.eql(
      ids(3).map((attempt) => [attempt, spanId]),
    );
  });

  for (const emit of ['after-commit', 'immediately'] as const) {
    it(`is active in the source, and not after transactional() with emit '${emit}'`, async () => {
      const { under } = startSdk();
      const { tm, insert } = setUp();
      const after = [];
      const note = () => after.push(activeName());
      const work$ = concat(of(0), insert(1), timer(0)).pipe(
        map(activeName),
        transactional(tm, { emit }),
        tap({ next: note, complete: note }),
      );
      expect(await under('request', () => values(work$))).to.eql(Array(3).fill('transaction'));
      expect(after).to.eql(Array(4).fill('request'));
    });
  }

  it('is active in run(), and not in an after-hook or after it', async () => {
    const { under } = startSdk();
    const { tm, insert } = setUp();
    const seen = [];
    await under('request', async () => {
      await tm.run(async (tx) => {
        tx.afterCommit(() => seen.push(activeName()));
        await value(insert(1));
        seen.push(activeName());
      });
      seen.push(activeName());
    });
    expect(seen).to.eql(['transaction', 'request', 'request']);
  });

  it('is not left for the span of the transaction that unsubscribed from it', async () => {
    const { under } = startSdk();
    const { tm } = setUp();
    const seen = deferred<string>();
    const work$ = tm.execute((tx) => {
      tx.afterRollback(() => seen.resolve(activeName()));
      return NEVER;
    });
    const { unsubscribe } = await under('request', () => watch(work$));
    await tm.run(unsubscribe, { name: 'other' });
    expect(await seen.promise).to.equal('request');
  });

  it('parents a REQUIRES_NEW transaction that another transaction triggers', async () => {
    const { parentOf } = startSdk();
    const { tm, insert } = setUp();
    const hot = new Subject<number>();
    const inner = (id) => insert(id).pipe(transactional(tm, { name: 'inner', propagation: 'REQUIRES_NEW' }));
    const outer = values(hot.pipe(take(1), concatMap(inner), transactional(tm, { name: 'outer' })));
    await tm.run(() => hot.next(1), { name: 'emitter' });
    await outer;
    expect(parentOf('transaction inner')).to.equal('transaction outer');
  });

  it('is an error after a failure, a timeout or a doubt, and not after a rollback that was asked for', async () => {
    const { ended } = startSdk();
    const proxy = await startProxy();
    const { tm, db, insert } = setUp({ pool: proxy.pool });
    await failure(db.query('select $1::int', ['secret']).pipe(transactional(tm)));
    await failure(NEVER.pipe(transactional(tm, { timeout: 1 })));
    void proxy.on('COMMIT', 'drop-reply');
    await failure(insert(1).pipe(transactional(tm)));
    watch(insert(2).pipe(transactional(tm))).unsubscribe();
    await tm.drain();
    await values(
      tm.getTransaction().pipe(concatMap((tx) => concat(insert(3), tm.rollback(tx), tm.rollback(tx)))),
    );

    expect(ended.map(endingOf)).to.eql([
      ['rolled-back', 'DatabaseError', ERROR],
      ['rolled-back', 'TransactionTimeoutError', ERROR],
      ['unknown', 'CommitOutcomeUnknownError', ERROR],
      ['rolled-back', undefined, UNSET],
      ['rolled-back', undefined, UNSET],
    ]);
    const [{ attributes, status, events }] = ended;
    expect(attributes['rxjs_transactional.error.code']).to.equal('22P02');
    expect(JSON.stringify([attributes, status, events])).not.to.include('secret');
  });

  it('leaves a finalizer that throws able to stop the commit', async () => {
    startSdk();
    const { tm, insert } = setUp();
    const fail = () => {
      throw boom;
    };
    await failure(concat(insert(1), NEVER).pipe(finalize(fail), take(1), transactional(tm)));
    expect(await committed()).to.eql([]);
  });

  for (const method of ['onStart', 'onEnd']) {
    it(`changes no outcome when a span processor throws in ${method}`, async () => {
      const { processor, metric } = startSdk();
      const { tm, insert } = setUp();
      processor[method] = () => {
        throw boom;
      };
      expect(await values(insert(1).pipe(transactional(tm)))).to.eql([1]);
      expect(await committed()).to.eql([1]);
      expect((await metric('transaction.duration')).dataPoints[0].value.count).to.equal(1);
    });
  }
});

describe('the metrics of transactions', () => {
  const pay = { 'db.system.name': 'postgresql', [key('name')]: 'pay' };
  const points = ({ dataPoints }) =>
    dataPoints.map(({ attributes, value }) => [attributes, value.count ?? value]);

  it('count durations by outcome, waits, retries and open transactions', async () => {
    const { metric } = startSdk();
    const { tm, insert } = setUp();
    const active$ = defer(() => metric('transaction.active')).pipe(map(points));
    const options = { name: 'pay', retry: { count: 1, when: () => true } };
    const work = (tx) => (tx.attempt === 1 ? boom$ : concat(insert(1), timer(20), active$));
    expect(await value(tm.execute(work, options))).to.eql([[pay, 1]]);

    const duration = await metric('transaction.duration');
    expect(points(duration)).to.eql([
      [{ ...pay, [key('outcome')]: 'rolled-back', 'error.type': 'Error' }, 1],
      [{ ...pay, [key('outcome')]: 'committed' }, 1],
    ]);
    expect(duration.descriptor.unit).to.equal('s');
    expect(duration.dataPoints[1].value.sum).to.be.within(0.015, 15);
    expect(points(await metric('connection.wait_time'))).to.eql([[pay, 1]]);
    expect(points(await metric('transaction.retries'))).to.eql([[pay, 1]]);
    expect(await value(active$)).to.eql([[pay, 0]]);
  });

  it('keep 100 names and error types apart, and lump the rest together', async () => {
    const { metric } = startSdk();
    const { tm } = setUp();
    const fail = (id) => Promise.reject(Object.assign(new Error(), { name: `Order${id}Error` }));
    for (const id of ids(150))
      await values(tm.execute(() => fail(id), { name: `order ${id}` }).pipe(swallow));
    const durations = points(await metric('transaction.duration'));
    expect(durations).to.have.length(101);
    expect(durations[100][0]).to.include({ [key('name')]: '_OTHER', 'error.type': '_OTHER' });
    expect(points(await metric('transaction.active')).map(([, open]) => open)).to.eql(Array(101).fill(0));
  });
});

describe('instrumentTransactions()', () => {
  it('can be switched off and on again, and still ends the spans that were open', async () => {
    const { ended, stop } = startSdk();
    const { tm } = setUp();
    await tm.run(stop, { name: 'open' });
    await tm.run(() => 1, { name: 'off' });
    for (const event of ['start', 'end'])
      expect(hasSubscribers(`rxjs-transactional:transaction:${event}`)).to.equal(false);

    const stopAgain = instrumentTransactions();
    stop();
    await tm.run(() => 1, { name: 'on' }).finally(stopAgain);
    expect(ended.map(({ name }) => name)).to.eql(['transaction open', 'transaction on']);
  });

  it('works with no SDK', async () => {
    const { tm, insert } = setUp();
    const stop = instrumentTransactions();
    await values(insert(1).pipe(transactional(tm))).finally(stop);
    expect(await committed()).to.eql([1]);
  });

  it('refuses bad options, and a second call', () => {
    expect(() => instrumentTransactions({ tracerProvider: {} })).to.throw(TypeError, 'a TracerProvider');
    expect(() => instrumentTransactions({ meterProvider: null })).to.throw(TypeError, 'a MeterProvider');
    startSdk();
    expect(() => instrumentTransactions()).to.throw('on already');
  });
});

describeMysql('the span of a transaction on MySQL', () => {
  it('is active whenever mysql2 is called, from the first statement to the end', async () => {
    startSdk();
    const { tm, insert, wiretap } = setUpMysql({ max: 1 });
    const calls: string[] = [];
    wiretap.rewrite = (text) => {
      if (/insert|commit|rollback/i.test(text)) calls.push(`${activeName()}: ${text}`);
    };
    await Promise.all([
      values(insert(1).pipe(transactional(tm, { name: 'a' }))),
      failure(concat(insert(2), boom$).pipe(transactional(tm, { name: 'b' }))),
    ]);
    const expected = [
      /^transaction a: .*insert/,
      /^transaction a: COMMIT/,
      /^transaction b: .*insert/,
      /^transaction b: ROLLBACK/,
    ];
    expect(calls).to.have.length(4);
    expected.forEach((pattern, index) => expect(calls[index]).to.match(pattern));
  });
});
