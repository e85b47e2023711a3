import { EventEmitter, on } from 'node:events';
import { expect } from 'chai';
import DataLoader from 'dataloader';
import { parse, subscribe } from 'graphql';
import { currentTransaction } from '../../../lib';
import { setUp } from '../../support/fixture';
import { deferred, ids, value } from '../../support/observe';
import { closeGate, committed, look, untilBlocked } from '../../support/server';
import { serveGraphql } from './graphql-server';
import { loaderOf } from './loader';

const WITH_INTERCEPTORS = { fieldResolverEnhancers: ['interceptors'] };

/** Writes an item, and then fails if its id is negative. */
const MUTATIONS = `
  @Mutation() async add(@Args('id') id) {
    await value(insert(id));
    if (id < 0) throw boom;
    return { id };
  }
  @Mutation() addOrFail(@Args('id') id) { return this.add(id); }`;

/** A field that tells in which transaction it was resolved. */
const DETAIL = `@ResolveField() detail() { return currentTransaction()?.name ?? 'none'; }`;

describe('GraphQL behind TransactionInterceptor', () => {
  describe('a root field', () => {
    it('has a transaction of its own, and has data only if that committed', async () => {
      const { ask } = await serveGraphql(setUp(), MUTATIONS);
      expect(
        await ask('mutation { a: add(id: 1) { id } b: add(id: -2) { id } c: add(id: 3) { id } }'),
      ).to.eql({
        data: { a: { id: 1 }, b: null, c: { id: 3 } },
        failed: ['b'],
      });
      expect(await committed()).to.eql([1, 3]);
      expect(await look('select distinct xid from item')).to.have.length(2);
    });

    it('stays committed when a later one that cannot be null takes all data away', async () => {
      const { ask } = await serveGraphql(setUp(), MUTATIONS);
      const query = 'mutation { a: add(id: 1) { id } b: addOrFail(id: -2) { id } c: add(id: 3) { id } }';
      expect(await ask(query)).to.eql({ data: null, failed: ['b'] });
      expect(await committed()).to.eql([1]);
    });

    it('has no data when its COMMIT fails', async () => {
      const { ask } = await serveGraphql(
        setUp(),
        `@Mutation() async add(@Args('id') id) {
          await value(concat(insert(id), db.query('insert into deferred values (1), (1)')));
          return { id };
        }`,
      );
      expect(await ask('mutation { add(id: 1) { id } }')).to.eql({ data: { add: null }, failed: ['add'] });
      expect(await committed()).to.eql([]);
    });

    it('commits when it returns an error instead of throwing it', async () => {
      const { ask } = await serveGraphql(
        setUp(),
        `@Mutation() async add(@Args('id') id) { await value(insert(id)); return boom; }`,
      );
      expect(await ask('mutation { add(id: 1) { id } }')).to.eql({ data: { add: null }, failed: ['add'] });
      expect(await committed()).to.eql([1]);
    });

    it('is retried alone, with the options of @RouteTransaction()', async () => {
      const calls = [];
      const { ask } = await serveGraphql(
        { ...setUp(), calls },
        `@Mutation() @RouteTransaction({ retry: 1 }) async add(@Args('id') id) {
          await value(insert(id));
          if (calls.push(id) === 2) await value(db.query("do $$ begin raise sqlstate '40001'; end $$"));
          return { id };
        }`,
      );
      expect((await ask('mutation { a: add(id: 1) { id } b: add(id: 2) { id } }')).failed).to.eql([]);
      expect({ calls, rows: await committed() }).to.eql({ calls: [1, 2, 2], rows: [1, 2] });
    });

    it('has a connection of its own beside the other fields of a query, or waits for one', async () => {
      const gate = await closeGate();
      const { ask } = await serveGraphql(
        { ...setUp({ max: 2 }), gate },
        `@Query() async item() { return { detail: await value(concat(db.query(gate.pass), xid$)) }; }`,
      );
      const answer = ask(`{ ${ids(6).map((id) => `i${id}: item(id: ${id}) { detail }`)} }`);
      await untilBlocked(2);
      await gate.open();
      expect(
        new Set(Object.values<{ detail }>((await answer).data).map(({ detail }) => detail)).size,
      ).to.equal(6);
    });

    it('goes on and commits when the client disconnects', async () => {
      const fixture = setUp();
      const [arrived, left] = [deferred(), deferred()];
      const context = ({ req }) => (req.socket.once('close', left.resolve), {});
      const { post } = await serveGraphql(
        { ...fixture, arrived, left },
        `@Mutation() async add(@Args('id') id) {
          arrived.resolve();
          await left.promise;
          return { id: await value(insert(id)) };
        }`,
        { context },
      );
      const answer = post('mutation { add(id: 1) { id } }');
      await arrived.promise;
      answer.hangUp();
      await fixture.tm.drain();
      expect(await committed()).to.eql([1]);
    });
  });

  describe('a field resolver', () => {
    it('runs after the commit of its root field, in no transaction', async () => {
      const { ask } = await serveGraphql(
        { ...setUp(), committed },
        `${MUTATIONS}
        @ResolveField() async detail() { return [currentTransaction()?.name ?? 'none', await committed()].join(); }`,
      );
      const { data } = await ask('mutation { a: add(id: 1) { detail } b: add(id: 2) { detail } }');
      expect(data).to.eql({ a: { detail: 'none,1' }, b: { detail: 'none,1,2' } });
    });

    it('undoes nothing of its root field when it fails', async () => {
      const members = `${MUTATIONS} @ResolveField() detail() { throw boom; }`;
      const { ask } = await serveGraphql(setUp(), members, WITH_INTERCEPTORS);
      expect(await ask('mutation { add(id: 1) { id detail } }')).to.eql({
        data: { add: { id: 1, detail: null } },
        failed: ['add.detail'],
      });
      expect(await committed()).to.eql([1]);
    });

    it('has its statements refused under requireTransaction, if it has no transaction', async () => {
      const { ask } = await serveGraphql(
        setUp({ adapter: { requireTransaction: true } }),
        `${MUTATIONS} @ResolveField() @RouteTransaction() detail() { return value(insert(2)); }`,
      );
      expect((await ask('mutation { add(id: 1) { detail } }')).failed).to.eql(['add.detail']);
      expect(await committed()).to.eql([1]);
    });

    for (const [what, decorator, options, detail] of [
      ['no transaction from @RouteTransaction() alone', '@RouteTransaction()', {}, 'none'],
      ['a transaction from @Transactional()', '@Transactional(tm)', {}, 'Items.detail'],
      ['a transaction from fieldResolverEnhancers', '', WITH_INTERCEPTORS, 'Items.detail'],
      [
        'none from those with @RouteTransaction(false)',
        '@RouteTransaction(false)',
        WITH_INTERCEPTORS,
        'none',
      ],
    ] as const) {
      it(`gets ${what}`, async () => {
        const { ask } = await serveGraphql(setUp(), `${MUTATIONS} ${decorator} ${DETAIL}`, options);
        expect((await ask('mutation { add(id: 1) { detail } }')).data).to.eql({ add: { detail } });
      });
    }
  });

  describe('a subscription', () => {
    it('has a transaction only while it subscribes, and hears from afterCommit only what committed', async () => {
      const fixture = setUp();
      const { ask, schema } = await serveGraphql(
        { ...fixture, on, events: new EventEmitter() },
        `@Subscription('added', { resolve: ([item]) => item }) async added() {
          await value(insert(100));
          return on(events, 'added');
        }
        @Mutation() async add(@Args('id') id) {
          await value(insert(id));
          currentTransaction().afterCommit(() => events.emit('added', { id }));
          if (id < 0) throw boom;
        }
        ${DETAIL}`,
      );
      const document = parse('subscription { added { id detail } }');
      const results = (await subscribe({ schema, document, contextValue: {} })) as AsyncGenerator;
      await fixture.tm.drain();
      expect(await committed()).to.eql([100]);

      const first = results.next();
      await ask('mutation { a: add(id: -1) { id } b: add(id: 2) { id } }');
      expect((await first).value).to.eql({ data: { added: { id: 2, detail: 'none' } } });
      await results.return(undefined);
    });
  });

  describe('loaders', () => {
    const LOADING = `
      @Query() async item(@Args('id') id, @Context() { load }) { return { id, detail: await load(id) }; }
      @Query() items() { return [1, 2, 3].map((id) => ({ id })); }
      @Mutation() async add(@Args('id') id, @Context() { load }) {
        await value(insert(id));
        return { id, detail: await load(0) };
      }`;
    const FIELD = `@ResolveField() detail(@Parent() { id }, @Context() { load }) { return load(id); }`;

    /** Each key loads the ids that its batch sees. `batches` has the keys and the transaction of each. */
    async function serveLoading(members: string, options = {}, makeLoader = loaderOf) {
      const fixture = setUp();
      const batches = [];
      const batch = async (keys: readonly number[]) => {
        batches.push({ keys, transaction: currentTransaction() });
        const seen = await value(fixture.scalar("select string_agg(id::text, ',' order by id) from item"));
        return keys.map(() => seen);
      };
      const context = () => ({ load: makeLoader(batch) });
      return { batches, ...(await serveGraphql(fixture, members, { context, ...options })) };
    }

    it("mix transactions up if a request shares one, which is what the docs' recipe is for", async () => {
      const shared = (batch) => DataLoader.prototype.load.bind(new DataLoader(batch));
      const { ask } = await serveLoading(LOADING, {}, shared);
      const { data } = await ask('mutation { a: add(id: 1) { detail } b: add(id: 2) { detail } }');
      expect(data).to.eql({ a: { detail: '1' }, b: { detail: '1' } });
    });

    it('show each field of a mutation its own writes', async () => {
      const { ask } = await serveLoading(LOADING);
      const { data } = await ask('mutation { a: add(id: 1) { detail } b: add(id: 2) { detail } }');
      expect(data).to.eql({ a: { detail: '1' }, b: { detail: '1,2' } });
    });

    it('keep nothing from a savepoint that rolled back', async () => {
      const { ask } = await serveLoading(`${LOADING}
        @Mutation() async addOrFail(@Args('id') id, @Context() context) {
          await tm.run(() => this.add(-1, context).then(() => Promise.reject(boom)), { propagation: 'NESTED' })
            .catch(() => undefined);
          return this.add(id, context);
        }`);
      expect((await ask('mutation { addOrFail(id: 2) { detail } }')).data).to.eql({
        addOrFail: { detail: '2' },
      });
    });

    it('give the concurrent fields of a query a batch each, in its own transaction', async () => {
      const { ask, batches } = await serveLoading(LOADING);
      expect((await ask('{ a: item(id: 1) { id } b: item(id: 2) { id } }')).failed).to.eql([]);
      expect(batches.map(({ keys }) => keys)).to.eql([[1], [2]]);
      expect(new Set(batches.map(({ transaction }) => transaction ?? expect.fail())).size).to.equal(2);
    });

    it('batch the loads of one transaction', async () => {
      const { ask, batches } = await serveLoading(
        `@Query() async items(@Context() { load }) { await Promise.all([1, 2, 3].map(load)); }`,
      );
      await ask('{ items { id } }');
      expect(batches.map(({ keys, transaction }) => [keys, transaction.name])).to.eql([
        [[1, 2, 3], 'Items.items'],
      ]);
    });

    for (const [how, decorator, options] of [
      ['by default', '', {}],
      ['that opt out of fieldResolverEnhancers', '@RouteTransaction(false)', WITH_INTERCEPTORS],
    ] as const) {
      it(`batch field resolvers ${how}, outside any transaction`, async () => {
        const { ask, batches } = await serveLoading(`${LOADING} ${decorator} ${FIELD}`, options);
        expect((await ask('{ items { detail } }')).failed).to.eql([]);
        expect(batches).to.eql([{ keys: [1, 2, 3], transaction: undefined }]);
      });
    }

    it('do not batch field resolvers that have a transaction each', async () => {
      const { ask, batches } = await serveLoading(LOADING + FIELD, WITH_INTERCEPTORS);
      expect((await ask('{ items { detail } }')).failed).to.eql([]);
      expect(batches.map(({ keys }) => keys)).to.eql([[1], [2], [3]]);
    });

    it('show the field resolvers of each mutation what it committed', async () => {
      const field = `@ResolveField() detail(@Context() { load }) { return load(0); }`;
      const { ask } = await serveLoading(MUTATIONS + field);
      const { data } = await ask('mutation { a: add(id: 1) { detail } b: add(id: 2) { detail } }');
      expect(data).to.eql({ a: { detail: '1' }, b: { detail: '1,2' } });
    });

    it('are refused when a root field returns its loads without awaiting them', async () => {
      const { post } = await serveLoading(`@Query() items(@Context() { load }) { return [1, 2].map(load); }`);
      const { data, errors } = (await post('{ items { id } }')).body;
      expect(data).to.eql({ items: [null, null] });
      expect(errors[0].extensions.stacktrace[0]).to.match(/^TransactionClosedError/);
    });
  });
});
