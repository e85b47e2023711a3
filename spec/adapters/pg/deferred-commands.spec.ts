import { expect } from 'chai';
import { Client } from 'pg';
import { concat, defer, merge, NEVER } from 'rxjs';
import { IllegalTransactionStateError, transactional } from '../../../lib';
import { PG_PATHS, setUp } from '../../support/fixture';
import { boom$, failure, ids, swallow, value, values, watch } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { backends, committed, look, serverUrl, until } from '../../support/server';

const NESTED = { propagation: 'NESTED' } as const;

for (const [path, setup] of Object.entries(PG_PATHS)) {
  describe(`commands that travel with a statement, ${path},`, () => {
    /** How many writes the server gets while `work` runs, on a connection that is open already. */
    async function writesOf(work: (fixture: ReturnType<typeof setUp>) => unknown) {
      const proxy = await startProxy();
      const fixture = setUp({ ...setup, max: 1, pool: { ...setup.pool, ...proxy.pool } });
      await fixture.pool.query('select');
      const before = proxy.requests();
      await value(defer(() => work(fixture)).pipe(transactional(fixture.tm, { isolation: 'SERIALIZABLE' })));
      return proxy.requests() - before;
    }

    it('cost no round trip for BEGIN, with or without values', async () => {
      expect(await writesOf(({ insert }) => insert(1))).to.equal(2);
      expect(await writesOf(({ db }) => db.query('select 1'))).to.equal(2);
    });

    it('cost none for a savepoint that is kept, and one for a rollback to it', async () => {
      const around =
        (ending) =>
        ({ tm, insert }) =>
          concat(
            concat(insert(ending.id), ending.step).pipe(transactional(tm, NESTED), swallow),
            insert(ending.id + 1),
          );
      expect(await writesOf(around({ id: 1, step: [] }))).to.equal(3);
      expect(await writesOf(around({ id: 3, step: boom$ }))).to.equal(4);
      expect(await committed()).to.eql([1, 2, 4]);
    });

    it('go ahead of a use() callback, which may reach the client round the guard', async () => {
      const { tm, db, pool } = setUp(setup);
      pool.on('connect', (client) => (client.run = client.query.bind(client)));
      const write = (id) =>
        concat(
          db.use((client) => client.run(`insert into item values (${id})`)),
          boom$,
        );
      await failure(write(1).pipe(transactional(tm)));
      await values(
        concat(db.query('select'), write(2).pipe(transactional(tm, NESTED), swallow)).pipe(transactional(tm)),
      );
      expect(await committed()).to.eql([]);
    });

    it('are sent at once for an eager scope', async () => {
      const { tm } = setUp(setup);
      const run = watch(NEVER.pipe(transactional(tm, { begin: 'eager' })));
      await until('it has begun', async () => (await backends("state = 'idle in transaction'")).length === 1);
      run.unsubscribe();
    });

    for (const query of [
      { text: 'select $1::int as a, now() = now() as b', values: [1] },
      { text: 'select 1 as a; select 2 as b, 3 as c' },
      { text: 'insert into item values (1) returning id', rowMode: 'array' },
      { text: '' },
      { text: '-- only a comment' },
      { text: 'select 1; selekt 2' },
      { text: 'select $1::int, nonsense', values: [1] },
      { text: 'select 1 / $1::int', values: [0] },
      { text: 'select $1::int', values: [1, 2] },
      { text: 'vacuum item' },
      { text: 'select $1::int', values: [1], name: 'mine' },
      { text: 'selekt $1', values: [1], name: 'broken' },
    ]) {
      it(`leave the outcome of ${JSON.stringify(query)}, and pg's books, as they are without them`, async () => {
        const outcomeOf = (running) => running.then(plain, (error) => ({ ...error, message: error.message }));
        const plain = (result) =>
          [result].flat().map(({ command, rowCount, rows, fields }) => ({ command, rowCount, rows, fields }));
        const booksOf = ({ connection }) =>
          Object.keys(connection.parsedStatements).filter((name) => !name.startsWith('rxtx_'));

        const reference = new Client(serverUrl());
        await reference.connect();
        await reference.query('begin');
        const expected = await outcomeOf(reference.query({ ...query }));
        await reference.query('rollback').finally(() => reference.end());

        const { tm, db, pool, counts } = setUp({ ...setup, max: 1 });
        let actual;
        await failure(tm.run(async () => ((actual = await outcomeOf(value(db.query(query)))), value(boom$))));
        if (setup.adapter?.prepare) for (const outcome of [actual, expected]) delete outcome.length;
        const anonymous = (outcome) => JSON.stringify(outcome).replace(/rxtx_\w+/, '');
        expect(anonymous(actual)).to.equal(anonymous(expected));
        const client = await pool.connect();
        client.release();
        expect(booksOf(client)).to.eql(booksOf(reference));
        expect(counts.destroyed).to.equal(0);
      });
    }

    for (const [title, first] of Object.entries({
      'has a syntax error': (db) => db.query('selekt'),
      'has a value that pg cannot encode': (db) =>
        db.query('select $1::text', [
          {
            toPostgres: () => {
              throw new Error('no');
            },
          },
        ]),
      'is refused by pg before it is sent': (db) =>
        db.use((client) => client.query({ text: 'select', values: 'no array' })),
    })) {
      it(`let nothing autocommit when the first statement ${title}`, async () => {
        const { tm, db, insert } = setUp(setup);
        await failure(
          concat(first(db).pipe(swallow), insert(1).pipe(swallow), boom$).pipe(transactional(tm)),
        );
        expect(await committed()).to.eql([]);
      });
    }

    for (const broken of ['BEGIN nonsense', 'select 1/0']) {
      it(`let no statement run, simple or not, merged or lent, when BEGIN becomes ${broken}`, async () => {
        await look('drop sequence if exists runs; create sequence runs');
        const { tm, db, wiretap } = setUp(setup);
        wiretap.rewrite = (text) => (text === 'BEGIN' ? broken : text);
        const simple$ = db.query("select nextval('runs')").pipe(swallow);
        const extended$ = db.query("select nextval('runs'), $1::int", [1]).pipe(swallow);
        const lent$ = db.use((client) =>
          Promise.allSettled(ids(2).map(() => client.query("select nextval('runs'), $1::int", [1]))),
        );
        for (const work$ of [
          merge(simple$, extended$, simple$),
          merge(extended$, simple$, extended$),
          lent$,
        ]) {
          expect((await failure(work$.pipe(transactional(tm)))).code).to.match(/42601|22012/);
        }
        await until('the connections are gone', async () => (await backends('true')).length === 0);
        expect(await look('select is_called from runs')).to.eql([{ is_called: false }]);
      });
    }

    it("wait for a statement of the pool's connect listener, and refuse a transaction that it left open", async () => {
      const { tm, scalar, pool } = setUp(setup);
      pool.on('connect', (client) => client.query("set timezone = 'Asia/Tokyo'"));
      expect(await values(scalar('show timezone').pipe(transactional(tm)))).to.eql(['Asia/Tokyo']);

      const careless = setUp(setup);
      careless.pool.on('connect', (client) => client.query('begin; insert into item values (1)'));
      await look('drop sequence if exists runs; create sequence runs');
      expect(
        await failure(careless.db.query("select nextval('runs')").pipe(transactional(careless.tm))),
      ).to.be.instanceOf(IllegalTransactionStateError);
      expect(await look('select is_called from runs')).to.eql([{ is_called: false }]);
      expect(await committed()).to.eql([]);
    });
  });
}
