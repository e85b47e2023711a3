import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { expect } from 'chai';
import { Subject, takeUntil } from 'rxjs';
import { transactional } from '../../../lib';
import { afterSpec } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { values } from '../../support/observe';
import { committed } from '../../support/server';

const START = 'rxjs-transactional:transaction:start';

describe('A transaction that is unsubscribed from while its start is published', () => {
  it('writes nothing', async () => {
    const { tm, insert } = setUp();
    const stop = new Subject<void>();
    const onStart = () => stop.next();
    subscribe(START, onStart);
    afterSpec('pools', () => unsubscribe(START, onStart));
    await values(insert(1).pipe(transactional(tm), takeUntil(stop)));
    await tm.drain();
    expect(await committed()).to.eql([]);
  });
});
