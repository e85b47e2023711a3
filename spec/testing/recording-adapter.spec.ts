import { expect } from 'chai';
import { concat, defer } from 'rxjs';
import { CommitOutcomeUnknownError, transactional } from '../../lib';
import { conformanceSuite, RecordingAdapter } from '../../lib/testing';
import { manage } from '../support/clean-up';
import { boom, boom$, deferred, failure, step, swallow, value, values, watch } from '../support/observe';

function setUp(options?) {
  const db = new RecordingAdapter(options);
  const { tm } = manage(db);
  const scope = (options, ...steps) => concat(...steps).pipe(transactional(tm, options));
  return { db, tm, scope, kept: () => db.committed.map(({ text }) => text) };
}

describe('RecordingAdapter', () => {
  it('records commands in order, each with its transaction, and knows which would be kept', async () => {
    const { db, scope, kept } = setUp();
    const work$ = scope(
      { isolation: 'SERIALIZABLE' },
      db.query('a', [1]),
      scope({ propagation: 'NESTED' }, db.query('b'), boom$).pipe(swallow),
      scope({ propagation: 'NESTED' }, db.query('c')),
      scope({ propagation: 'REQUIRES_NEW', readOnly: true }, db.query('d'), boom$).pipe(swallow),
      scope({ propagation: 'NOT_SUPPORTED' }, db.query('e')),
    );
    await values(work$);
    expect(db.commands.map(({ transaction, text }) => `${transaction ?? '-'} ${text}`)).to.eql([
      '1 BEGIN ISOLATION LEVEL SERIALIZABLE',
      '1 a',
      '1 SAVEPOINT',
      '1 b',
      '1 ROLLBACK TO SAVEPOINT',
      '1 SAVEPOINT',
      '1 c',
      '1 RELEASE SAVEPOINT',
      '2 BEGIN READ ONLY',
      '2 d',
      '2 ROLLBACK',
      '- e',
      '1 COMMIT',
    ]);
    expect(db.commands[1].values).to.eql([1]);
    expect(kept()).to.eql(['e', 'a', 'c']);
  });

  it('answers with the latest line that matches and is not used up', async () => {
    const { db } = setUp();
    db.answer(/select/g, async ([id], text) => `${text} ${id}`);
    db.answer('from b', () => 'once', { times: 1 });
    const texts = ['select from b', 'select from b', 'select from a', 'insert'];
    expect(await values(concat(...texts.map((text) => db.query(text, [7]))))).to.eql([
      'once',
      'select from b 7',
      'select from a 7',
      undefined,
    ]);
  });

  it('fails a statement as scripted, which retry repeats if it is transient', async () => {
    const { db, scope } = setUp({ isTransient: (error) => error === boom });
    db.fail('a', boom, { times: 1 });
    await values(scope({ retry: 1 }, db.query('a')));
    expect(db.log).to.eql(['BEGIN', 'a', 'ROLLBACK', 'BEGIN', 'a', 'COMMIT']);
  });

  it('fails one commit for each failCommit(), as a refusal or as a lost reply', async () => {
    const { db, scope, kept } = setUp();
    db.failCommit(boom);
    db.failCommit(boom, { outcome: 'unknown' });
    expect(await failure(scope({}, db.query('a')))).to.equal(boom);
    expect(await failure(scope({}, db.query('b'))))
      .to.be.instanceOf(CommitOutcomeUnknownError)
      .with.property('cause', boom);
    await values(scope({}, db.query('c')));
    expect(kept()).to.eql(['c']);
  });

  it('cancels a statement whose answer never comes', async () => {
    const { db, tm, scope } = setUp();
    const asked = deferred();
    db.answer('slow', () => new Promise(() => asked.resolve()));
    const { unsubscribe } = watch(scope({}, db.query('slow')));
    await asked.promise;
    unsubscribe();
    await tm.drain();
    expect(db.log).to.eql(['BEGIN', 'slow', 'ROLLBACK']);
  });

  it('forgets its record and its script on reset()', async () => {
    const { db, scope } = setUp();
    db.fail('a', boom);
    db.failCommit(boom);
    await value(db.query('b'));
    db.reset();
    await values(scope({}, db.query('a')));
    expect(db.log).to.eql(['BEGIN', 'a', 'COMMIT']);
  });

  it('names a bad argument', () => {
    const { db } = setUp();
    expect(() => new RecordingAdapter({ pool: 1 })).to.throw(TypeError, 'Unknown key "pool"');
    expect(() => db.query(1)).to.throw(TypeError, 'first argument of query()');
    expect(() => db.query('a', 1)).to.throw(TypeError, 'second argument of query()');
    expect(() => db.answer('a', { rows: [] })).to.throw(TypeError, 'second argument of answer()');
    expect(() => db.fail(undefined, boom)).to.throw(TypeError, 'a string or a RegExp');
    expect(() => db.fail('a', boom, { times: -1 })).to.throw(TypeError, '"times"');
    expect(() => db.failCommit(boom, { outcome: 'committed' })).to.throw(TypeError, '"outcome"');
  });

  describe('under the conformance suite', () => {
    /** It has no pool, and cannot tell a write from a read. */
    const INAPPLICABLE = /finds the pool full|refuses a write in a read-only/;
    let db: RecordingAdapter;
    const cases = conformanceSuite({
      open({ acquireTimeout, requireTransaction }) {
        db = new RecordingAdapter({ acquireTimeout, requireTransaction });
        db.fail('refused', boom);
        return db;
      },
      close: () => undefined,
      write: (_, id) => db.query('write', [id]),
      committed: () => db.committed.map(({ values: [id] }) => id as number),
      fail: () => defer(() => db.query('refused')),
      failAtCommit: () => step(() => db.failCommit(boom)),
    });
    for (const { name, run } of cases) if (!INAPPLICABLE.test(name)) it(name, run);
  });
});
