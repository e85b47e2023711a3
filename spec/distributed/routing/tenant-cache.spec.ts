import { expect } from 'chai';
import fc from 'fast-check';
import { Pool } from 'pg';
import Cursor from 'pg-cursor';
import { defer, noop } from 'rxjs';
import sinon from 'sinon';
import { RoutingAdapter } from '../../../lib';
import { PgAdapter } from '../../../lib/adapters/pg';
import { RecordingAdapter } from '../../../lib/testing';
import { afterSpec, manage } from '../../support/clean-up';
import { boom, deferred, failure, ids, value, watch } from '../../support/observe';
import { closeGate, look, serverUrl, until } from '../../support/server';

const turn = () => new Promise(setImmediate);

/** A router over recording adapters, and the keys that it has looked up and evicted. */
function setUp(options = {}, targetFor = (): object => ({})) {
  const [asked, evicted] = [[] as string[], [] as string[]];
  const lookup = async (key: string) => {
    asked.push(key);
    return { primary: new RecordingAdapter(), onEvict: () => evicted.push(key), ...targetFor() };
  };
  const db = new RoutingAdapter({ lookup, ...options });
  afterSpec('managers', () => db.evictAll());
  const use = async (keys: string) => {
    for (const key of keys) await value(db.query('read').pipe(db.withKey(key)));
    await turn();
  };
  return { db, asked, evicted, use, ...manage(db) };
}

describe("A RoutingAdapter's eviction", () => {
  it('makes room beyond maxTenants from the least recently used, which is then looked up again', async () => {
    const { use, asked, evicted } = setUp({ maxTenants: 2 });
    await use('abac');
    expect(evicted).to.eql(['b']);
    await use('acb');
    expect([asked.join(''), evicted.join('')]).to.eql(['abcb', 'ba']);
  });

  it('takes a tenant that has been idle for idleTimeout since its last use', async () => {
    const clock = sinon.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
    const { use, evicted } = setUp({ idleTimeout: 1000 });
    await use('ab');
    await clock.tickAsync(600);
    await use('a');
    await clock.tickAsync(600);
    expect(evicted).to.eql(['b']);
    await clock.tickAsync(400);
    expect(evicted).to.eql(['b', 'a']);
  });

  it('lets tenants that are in use exceed the bound, and goes back to it', async () => {
    const { db, tm, evicted } = setUp({ maxTenants: 1 });
    const gate = deferred();
    const running = [...'abc'].map((key) => db.runWithKey(key, () => tm.run(() => gate.promise)));
    await turn();
    expect(evicted).to.eql([]);
    gate.resolve();
    await Promise.all(running);
    await until('two are evicted', () => evicted.length === 2);
    expect(evicted).to.eql(['a', 'b']);
  });

  it('evicts nobody for a key that is unknown', async () => {
    const onEvict = sinon.spy();
    const lookup = async (key) => (key === 'a' ? { primary: new RecordingAdapter(), onEvict } : undefined);
    const { db, use } = setUp({ lookup, maxTenants: 1 });
    await use('a');
    await failure(db.query('read').pipe(db.withKey('b')));
    await turn();
    expect(onEvict.callCount).to.equal(0);
  });

  it('keeps a synchronous answer that has onEvict, or if there is a bound', async () => {
    const primary = new RecordingAdapter();
    for (const [answer, options, calls] of [
      [primary, {}, 3],
      [{ primary, onEvict: noop }, {}, 1],
      [primary, { maxTenants: 5 }, 1],
      [primary, { idleTimeout: Infinity }, 1],
    ] as const) {
      const lookup = sinon.stub().returns(answer);
      await setUp({ lookup, ...options }).use('aaa');
      expect(lookup.callCount).to.equal(calls);
    }
  });

  it('sends new work to a new target after evict(), and closes the old one when its transaction has ended', async () => {
    const { db, tm, use, asked, evicted } = setUp();
    const [begun, gate] = [deferred(), deferred()];
    const work = async () => (begun.resolve(), await gate.promise, value(db.query('write')));
    const running = db.runWithKey('a', () => tm.run(work));
    await begun.promise;
    db.evict('a');
    await use('a');
    expect([asked, evicted]).to.eql([['a', 'a'], []]);
    gate.resolve();
    await running;
    await turn();
    expect([asked, evicted]).to.eql([['a', 'a'], ['a']]);
  });

  it('has evictAll() wait for a lookup, its work and its onEvict', async () => {
    const steps: string[] = [];
    const { db, tm } = setUp({}, () => ({ onEvict: async () => (await turn(), steps.push('closed')) }));
    const running = db.runWithKey('a', () => tm.run(async () => (await turn(), steps.push('worked'))));
    await db.evictAll();
    expect(steps).to.eql(['worked', 'closed']);
    await running;
  });

  it('leaves nothing open if evictAll() comes while a statement waits for its lookup', async () => {
    const { db, use, asked, evicted } = setUp();
    await Promise.all([use('a'), db.evictAll()]);
    expect([asked, evicted]).to.eql([['a'], ['a']]);
  });

  it('does not close a target that the lookup which followed evict() is about to give again', async () => {
    const [primary, onEvict] = [new RecordingAdapter(), sinon.spy()];
    const [begun, working, answering] = [deferred(), deferred(), deferred()];
    const lookup = sinon.stub().callsFake(() => answering.promise.then(() => ({ primary, onEvict })));
    lookup.onFirstCall().resolves({ primary, onEvict });
    const { db, tm, use } = setUp({ lookup });
    const running = db.runWithKey('a', () => tm.run(() => (begun.resolve(), working.promise)));
    await begun.promise;
    db.evict('a');
    const again = use('a');
    working.resolve();
    await running.then(turn);
    answering.resolve();
    await again;
    expect(onEvict.callCount).to.equal(0);
    await db.evictAll();
    expect(onEvict.callCount).to.equal(1);
  });

  it('looks a key up again only when its onEvict has finished', async () => {
    const closing = deferred();
    const { db, use, asked } = setUp({}, () => ({ onEvict: () => closing.promise }));
    await use('a');
    db.evict('a');
    const again = use('a');
    await turn();
    expect(asked).to.eql(['a']);
    closing.resolve();
    await again;
    expect(asked).to.eql(['a', 'a']);
  });

  it('closes a primary that several keys share with the last of them', async () => {
    const primary = new RecordingAdapter();
    const { db, use, evicted } = setUp({ maxTenants: 1 }, () => ({ primary }));
    await use('abc');
    expect(evicted).to.eql([]);
    await db.evictAll();
    expect(evicted).to.eql(['c']);
  });

  it('closes an answer that it refuses', async () => {
    const other = Object.assign(new RecordingAdapter(), { name: 'Other' });
    const { db, evicted } = setUp({ template: other });
    expect((await failure(db.query('read').pipe(db.withKey('a')))).message).to.include('of one kind');
    await turn();
    expect(evicted).to.eql(['a']);
  });

  it('gives the error of onEvict to onError, and goes on', async () => {
    const onError = sinon.spy();
    const { use } = setUp({ maxTenants: 1, onError }, () => ({ onEvict: () => Promise.reject(boom) }));
    await use('aba');
    expect(onError.args.map(([error, { during }]) => [error, during])).to.eql(
      ids(2).map(() => [boom, 'onEvict']),
    );
  });

  it('never runs work on a closed target and closes each once, in any order of events', async () => {
    const step = fc.tuple(
      fc.constantFrom(...'abc'),
      fc.constantFrom('query', 'run', 'leave', 'evict'),
      fc.nat(3),
    );
    const check = async (steps: [string, string, number][], isSynchronous: boolean) => {
      const closes: number[] = [];
      const open = () => {
        const [primary, index] = [new RecordingAdapter(), closes.push(0) - 1];
        primary.answer('', async () => (await turn(), void expect(closes[index]).to.equal(0)));
        return { primary, onEvict: () => closes[index]++ };
      };
      const db = new RoutingAdapter({
        lookup: isSynchronous ? open : () => turn().then(open),
        maxTenants: 1,
      });
      const { tm } = manage(db);
      const running: Promise<unknown>[] = [];
      for (const [key, action, ticks] of steps) {
        const read$ = db.query('read').pipe(db.withKey(key));
        if (action === 'evict') db.evict(key);
        else if (action === 'leave') watch(read$).unsubscribe();
        else if (action === 'query') running.push(value(read$));
        else running.push(db.runWithKey(key, () => tm.run(async () => (await turn(), value(read$)))));
        for (let tick = 0; tick < ticks; tick++) await turn();
      }
      await Promise.all(running);
      await db.evictAll();
      expect(closes).to.eql(closes.map(() => 1));
    };
    await fc.assert(fc.asyncProperty(fc.array(step, { maxLength: 20 }), fc.boolean(), check), { seed: 1 });
  });

  it('names what is wrong with its options', async () => {
    const a = new RecordingAdapter();
    for (const [options, text] of [
      [{ lookup: noop, maxTenants: -1 }, '"maxTenants"'],
      [{ lookup: noop, idleTimeout: 0 }, '"idleTimeout"'],
      [{ lookup: noop, lookupTimeout: '1s' }, '"lookupTimeout"'],
      [{ lookup: noop, template: {} }, '"template"'],
      [{ primary: a, replicaCooldown: 0 }, '"replicaCooldown"'],
      [{ targets: { a }, maxTenants: 1 }, 'applies only to a lookup'],
      [{ targets: { a: { primary: a, onEvict: noop } } }, 'Unknown key "onEvict"'],
    ] as const)
      expect(() => new RoutingAdapter(options)).to.throw(TypeError, text);
    const { db } = setUp({}, () => ({ onEvict: 'end' }));
    expect(() => db.evict(1)).to.throw(TypeError, 'key of evict()');
    expect((await failure(db.query('read').pipe(db.withKey('a')))).message).to.include('"onEvict" in result');
  });

  describe('on PostgreSQL', () => {
    /** Each starts work on the tenant, and gives the function that ends it. */
    const USES = {
      async 'a transaction that has sent nothing'({ tm }) {
        const tx = await value(tm.getTransaction());
        return () => value(tm.commit(tx));
      },
      'an afterCommit hook': ({ tm }) => pausedIn((pause) => tm.run((tx) => tx.afterCommit(pause))),
      'the handler of readBatches()': ({ db }) =>
        pausedIn((pause) => value(db.readBatches('select 1', pause))),
      'a use() callback': ({ db }) => pausedIn((pause) => value(db.use(pause))),
      'the source of route()': ({ db }) => pausedIn((pause) => value(db.route(() => defer(pause)))),
      'an autocommit statement of the pool': ({ db }) => blocked((sql) => db.pool.query(sql)),
      async 'a statement whose subscriber has left'({ db }) {
        let running;
        const end = await blocked((sql) => void (running = watch(db.query(sql))));
        running.unsubscribe();
        return end;
      },
      async "a statement on the member's own adapter"({ db }) {
        const member = await value(db.route((chosen) => defer(async () => chosen)));
        return blocked((sql) => value(member.query(sql)));
      },
      async 'a pinned connection'({ db }) {
        const client = await db.pool.connect();
        await client.query('select pg_advisory_lock(1)');
        return () => client.release();
      },
      async 'a cursor'({ db }) {
        const client = await db.pool.connect();
        const cursor = client.query(new Cursor('select generate_series(1, 5) as n'));
        await cursor.read(1);
        return async () => (
          expect(await cursor.read(9)).to.have.length(4),
          await cursor.close(),
          client.release()
        );
      },
    };

    async function pausedIn(start: (pause: () => Promise<void>) => Promise<unknown>) {
      const [reached, gate] = [deferred(), deferred()];
      const running = start(() => (reached.resolve(), gate.promise));
      await reached.promise;
      return () => (gate.resolve(), running);
    }

    async function blocked(start: (sql: string) => unknown) {
      const gate = await closeGate();
      const running = start(gate.pass);
      const waiting = "select from pg_stat_activity where query = $1 and wait_event_type = 'Lock'";
      await until('the statement waits', async () => (await look(waiting, [gate.pass])).length > 0);
      return () => Promise.all([gate.open(), running]);
    }

    for (const [title, start] of Object.entries(USES))
      it(`waits for ${title}, and then closes the tenant's connections`, async () => {
        const pools = new Map<string, Pool>();
        const url = new URL(serverUrl());
        const name = `${url.searchParams.get('application_name')}_tenant`;
        url.searchParams.set('application_name', name);
        const open = 'select from pg_stat_activity where application_name = $1';
        const lookup = async (key: string) => {
          const pool = new Pool({ connectionString: url.href });
          pools.set(key, pool);
          return { primary: new PgAdapter(pool), onEvict: () => pool.end() };
        };
        const { db, tm } = setUp({ lookup, maxTenants: 1, template: new PgAdapter(new Pool()) });
        const end = await db.runWithKey('busy', () => start({ db, tm }));
        for (const key of 'ab') await db.runWithKey(key, () => tm.run(noop));
        db.evict('busy');
        await turn();
        expect([pools.get('a')?.ending, pools.get('busy')?.ending]).to.eql([true, false]);
        await db.runWithKey('busy', end);
        await db.evictAll();
        await until('the connections are closed', async () => (await look(open, [name])).length === 0);
      });
  });
});
