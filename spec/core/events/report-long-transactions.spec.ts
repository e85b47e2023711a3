import fs from 'node:fs';
import path from 'node:path';
import { expect } from 'chai';
import { concat, concatMap, defer, map, type Observable, Subject, timer } from 'rxjs';
import sinon from 'sinon';
import { currentTransaction, reportLongTransactions, transactional } from '../../../lib';
import { afterSpec } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { boom$, deferred, ids, values, watch } from '../../support/observe';
import { committed } from '../../support/server';
import { runScript } from './run-script';

function reporting(threshold = 5) {
  const first = deferred<(typeof reports)[number]>();
  const reports = [];
  const stop = reportLongTransactions({
    threshold,
    onReport: (report) => {
      reports.push({ ...report, current: currentTransaction() });
      first.resolve(reports[0]);
    },
  });
  afterSpec('pools', stop);
  return { reports, reported: first.promise, untilReported$: defer(() => first.promise), stop };
}

/** The text of the lines of this file that a stack points at. */
function linesAt(stack: string) {
  const source = fs.readFileSync(__filename, 'utf8').split('\n');
  return stack
    .split('\n')
    .map((frame) => source[Number(frame.split(`${__filename}:`)[1]?.split(':')[0]) - 1]);
}

describe('reportLongTransactions()', () => {
  it('reports an open transaction once, from outside it, and lets it commit', async () => {
    const { tm, insert } = setUp();
    const { reports, untilReported$ } = reporting();
    await values(concat(insert(1), untilReported$, timer(20)).pipe(transactional(tm, { name: 'slow' })));
    expect(reports.map(({ transaction, current }) => [transaction.name, current])).to.eql([
      ['slow', undefined],
    ]);
    expect(reports[0].openFor).to.be.above(3);
    expect(await committed()).to.eql([1]);
  });

  it('does not report one that ended in time, however long its after-hooks take', async () => {
    const { tm } = setUp();
    const { reports } = reporting();
    await tm.run((tx) => tx.afterCommit(() => timer(20)));
    expect(reports).to.eql([]);
  });

  const STYLES = {
    'transactional()': (tm, wait$) => values(wait$.pipe(transactional(tm))), // the operator
    'execute()': (tm, wait$) => values(tm.execute(() => wait$)), // execute
    'run()': (tm, wait$) => tm.run(() => values(wait$)), // run
    'getTransaction()': (tm, wait$) => {
      const begin$ = tm.getTransaction(); // getTransaction
      return values(
        timer(0).pipe(concatMap(() => begin$.pipe(concatMap((tx) => concat(wait$, tm.commit(tx)))))),
      );
    },
    'an inner Observable': (tm, wait$) => {
      const inner = () => wait$.pipe(transactional(tm)); // inner
      return values(timer(0).pipe(concatMap(inner)));
    },
    'a retry': (tm, wait$) => {
      const work = (tx) => (tx.attempt === 1 ? boom$ : wait$);
      return values(tm.execute(work, { retry: { count: 1, when: () => true } })); // retry
    },
  };
  const MARKS = ['the operator', 'execute', 'run', 'getTransaction', 'inner', 'retry'];
  Object.entries(STYLES).forEach(([style, begin], index) => {
    it(`points at the user's line for ${style}`, async () => {
      const { reported, untilReported$ } = reporting();
      await begin(setUp().tm, untilReported$);
      const { stack } = await reported;
      expect(linesAt(stack)[0]).to.match(new RegExp(`// ${MARKS[index]}$`));
      expect(stack).not.to.match(/node_modules.rxjs|node:/);
      expect(stack).not.to.include(path.resolve(__dirname, '../../../lib'));
    });
  });

  it('points at the subscription, through 25 operators, of a chain that was made before', async () => {
    const gate = new Subject<void>();
    const work$ = gate.pipe(transactional(setUp().tm));
    const chain$ = ids(25).reduce<Observable<unknown>>((source) => source.pipe(map(String)), work$);
    const { reported } = reporting();
    const subscription = chain$.subscribe(); // the subscription
    expect(linesAt((await reported).stack)[0]).to.match(/\/\/ the subscription$/);
    subscription.unsubscribe();
  });

  it('captures stacks only while it is on, and leaves the limit on their depth as it was', async () => {
    const { tm } = setUp();
    const limit = Error.stackTraceLimit;
    const errors = sinon.spy(globalThis, 'Error');
    const count = async () => {
      errors.resetHistory();
      await tm.run(() => 1);
      return errors.callCount;
    };
    const before = await count();
    const { stop } = reporting();
    const during = await count();
    stop();
    stop();
    const after = await count();
    errors.restore();
    expect([before, during, after, Error.stackTraceLimit]).to.eql([0, 2, 0, limit]);
  });

  it('forgets open transactions when it is switched off, and leaves another report on', async () => {
    const [off, on] = [reporting(1), reporting(10)];
    const { ended } = watch(on.untilReported$.pipe(transactional(setUp().tm)));
    off.stop();
    await ended;
    expect(off.reports).to.eql([]);
  });

  it('turns a failure of onReport into a warning', async () => {
    const cause = new Error('no logger');
    const warned = deferred<Error>();
    sinon.stub(process, 'emitWarning').callsFake(warned.resolve);
    afterSpec('pools', reportLongTransactions({ threshold: 1, onReport: () => Promise.reject(cause) }));
    expect((await setUp().tm.run(() => warned.promise)).cause).to.equal(cause);
  });

  it('emits a process warning by default, and keeps no process alive', async () => {
    const { stderr } = await runScript(path.join(__dirname, 'forgetful-app.ts'));
    expect(stderr).to.match(
      /\[LONG_TRANSACTION] TransactionWarning: transaction "pay\\nforged" has been open/,
    );
    expect(stderr).to.match(/It began\n +at forgetToCommit \(.*forgetful-app\.ts:/);
  });

  it('refuses bad options by name', () => {
    for (const options of [undefined, {}, { threshold: 0 }, { threshold: '5s' }, { threshold: Infinity }])
      expect(() => reportLongTransactions(options)).to.throw(TypeError, '"threshold"');
    expect(() => reportLongTransactions({ threshold: 1, onReport: 1 })).to.throw(TypeError, '"onReport"');
    expect(() => reportLongTransactions({ after: 1 })).to.throw(TypeError, 'Unknown key "after"');
  });
});
