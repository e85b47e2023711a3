import { Agent } from 'node:http';
import { text } from 'node:stream/consumers';
import { ConflictException, UseInterceptors } from '@nestjs/common';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host';
import { expect } from 'chai';
import { concat, concatMap, defer, ignoreElements, retry, Subject, take, throwError } from 'rxjs';
import { CommitOutcomeUnknownError, currentTransaction } from '../../../lib';
import {
  RouteTransaction,
  TransactionInterceptor,
  TransactionModule,
} from '../../../lib/integrations/nestjs';
import { setUp } from '../../support/fixture';
import { boom, boom$, deferred, failure, ids, step, value, values } from '../../support/observe';
import { startProxy } from '../../support/proxy';
import { closeGate, committed, look, untilBlocked } from '../../support/server';
import { controller, serve, start } from './application';
import { pipeline, send } from './client';

/** Each makes a handler that runs the steps in order, and answers with the last value. */
const STYLES = {
  'an Observable': (steps) => (body) => concat(...steps(body)),
  'an async': (steps) => async (body) => {
    let last;
    for (const step$ of steps(body)) last = (await values(step$)).at(-1);
    return last;
  },
};

describe('TransactionInterceptor', () => {
  for (const [style, handler] of Object.entries(STYLES)) {
    describe(`with ${style} handler`, () => {
      it('sends no byte of the response until COMMIT has succeeded', async () => {
        const { db, tm, insert } = setUp();
        const gate = await closeGate();
        const { url } = await serve(tm, { add: handler(({ id }) => [db.query(gate.atCommit), insert(id)]) });
        const answer = send(`${url}/add`, { body: { id: 7 } });
        await untilBlocked();
        const before = { rows: await committed(), bytes: answer.request.socket.bytesRead };
        await gate.open();
        expect(before).to.eql({ rows: [], bytes: 0 });
        expect(await answer).to.include({ status: 201, body: '7' });
        expect(await committed()).to.eql([7]);
      });

      it('answers with an error when COMMIT fails', async () => {
        const { db, tm, insert } = setUp();
        const clash$ = db.query('insert into deferred values (1), (1)');
        const { url, logged } = await serve(tm, { add: handler(() => [clash$, insert(1)]) });
        expect((await send(`${url}/add`)).status).to.equal(500);
        expect(logged).to.have.length(1);
        expect(await committed()).to.eql([]);
      });

      it('leaves no rows when the handler writes and then throws', async () => {
        const { tm, insert } = setUp();
        const conflict$ = throwError(() => new ConflictException());
        const { url } = await serve(tm, { add: handler(() => [insert(1), insert(2), conflict$]) });
        expect((await send(`${url}/add`)).status).to.equal(409);
        expect(await committed()).to.eql([]);
      });

      it('calls the handler again for a retry, in a fresh transaction', async () => {
        const { db, tm, insert } = setUp();
        const conflict$ = db.query("do $$ begin raise sqlstate '40001'; end $$");
        let calls = 0;
        const add = handler(() => (++calls < 3 ? [insert(calls), conflict$] : [insert(calls)]));
        const { url } = await serve(tm, { add }, RouteTransaction({ retry: 2 }));
        expect(await send(`${url}/add`)).to.include({ status: 201, body: '3' });
        expect(await committed()).to.eql([3]);
      });

      it('gives concurrent requests on kept-alive sockets a transaction each', async () => {
        const { tm, insert } = setUp({ max: 2 });
        const add = handler(({ id }) => [insert(id), id % 3 ? insert(100 + id) : boom$]);
        const { url } = await serve(tm, { add });
        const agent = new Agent({ keepAlive: true, maxSockets: 4 });
        const answers = ids(48).map((id) => send(`${url}/add`, { body: { id }, agent }));
        const statuses = (await Promise.all(answers)).map(({ status }) => status);
        agent.destroy();
        expect(new Set(answers.map(({ request }) => request.socket)).size).to.equal(4);
        expect(statuses).to.eql(ids(48).map((id) => (id % 3 ? 201 : 500)));
        const groups = await look(
          'select array_agg(id order by id) as ids from item group by xid order by 1',
        );
        expect(groups).to.eql(ids(48).flatMap((id) => (id % 3 ? { ids: [id, 100 + id] } : [])));
      });
    });
  }

  it('gives requests that are pipelined on one socket a transaction each', async () => {
    const { tm, insert } = setUp();
    const { url } = await serve(tm, { add: ({ id }) => insert(id) });
    expect((await text(pipeline(`${url}/add`, 15))).match(/201 Created/g)).to.have.length(15);
    expect(await look('select distinct xid from item')).to.have.length(15);
  });

  it("keeps a handler in its own transaction when another request's makes it go on", async () => {
    const { tm, insert } = setUp();
    const hot = new Subject<number>();
    const waiting = deferred();
    const { url } = await serve(tm, {
      wait: () => concat(step(waiting.resolve), hot.pipe(take(1), concatMap(insert))),
      feed: () =>
        concat(
          insert(1),
          step(() => hot.next(2)),
          boom$,
        ),
    });
    const waiter = send(`${url}/wait`);
    await waiting.promise;
    expect((await send(`${url}/feed`)).status).to.equal(500);
    expect((await waiter).status).to.equal(201);
    expect(await committed()).to.eql([2]);
  });

  it("gives a request its own transaction when middleware resumes it from another's handler", async () => {
    const { tm, insert } = setUp();
    const queued = deferred<() => void>();
    const feed = async () => {
      (await queued.promise)();
      await waiter;
      return concat(insert(1), boom$);
    };
    const { url } = await start(
      {
        controllers: [
          controller({ wait: () => insert(2), feed }, UseInterceptors(new TransactionInterceptor(tm))),
        ],
      },
      (app) => app.use('/wait', (_request, _response, next) => queued.resolve(next)),
    );
    const waiter = send(`${url}/wait`);
    expect([(await send(`${url}/feed`)).status, (await waiter).status]).to.eql([500, 201]);
    expect(await committed()).to.eql([2]);
  });

  it('answers with success when a handler commits and emits nothing', async () => {
    const { tm, insert } = setUp();
    const { url } = await serve(tm, { add: () => insert(1).pipe(ignoreElements()) });
    expect(await send(`${url}/add`)).to.include({ status: 201, body: '' });
    expect(await committed()).to.eql([1]);
  });

  it('runs an Observable that an async handler resolves with in the transaction', async () => {
    const { tm, insert } = setUp();
    const { url } = await serve(tm, { add: async () => concat(insert((await value(insert(1))) + 1), boom$) });
    expect((await send(`${url}/add`)).status).to.equal(500);
    expect(await committed()).to.eql([]);
  });

  it('gives exception filters the unknown outcome when the reply to COMMIT is lost', async () => {
    const proxy = await startProxy();
    const { tm, insert } = setUp({ pool: proxy.pool });
    const { url } = await start(
      {
        imports: [TransactionModule.forRoot({ manager: tm })],
        controllers: [controller({ add: () => insert(1) }, RouteTransaction({ retry: 3 }))],
      },
      (app) =>
        app.useGlobalFilters({
          catch: (error, host) =>
            app
              .getHttpAdapter()
              .reply(host.getArgByIndex(1), '', error instanceof CommitOutcomeUnknownError ? 504 : 500),
        }),
    );
    void proxy.on('COMMIT', 'drop-reply');
    expect((await send(`${url}/add`)).status).to.equal(504);
    expect(await committed()).to.eql([1]);
  });

  it('opens a new transaction when an interceptor around it tries again', async () => {
    const { tm, insert } = setUp();
    const again = { intercept: (_, next) => next.handle().pipe(retry(1)) };
    let calls = 0;
    const add = () => concat(insert(++calls), boom$);
    const { url } = await start({
      controllers: [controller({ add }, UseInterceptors(again, new TransactionInterceptor(tm)))],
    });
    expect((await send(`${url}/add`)).status).to.equal(500);
    expect({ calls, rows: await committed() }).to.eql({ calls: 2, rows: [] });
  });

  it("rolls back each manager's transaction when there is an interceptor for each", async () => {
    const [one, two] = [setUp(), setUp()];
    const add = () => concat(one.insert(1), two.insert(2), boom$);
    const { url } = await serve(one.tm, { add }, UseInterceptors(new TransactionInterceptor(two.tm)));
    expect((await send(`${url}/add`)).status).to.equal(500);
    expect(await committed()).to.eql([]);
  });

  for (const type of ['rpc', 'ws', 'graphql']) {
    it(`gives a call of type ${type} a transaction, and leaves its arguments alone`, async () => {
      const { tm, insert } = setUp();
      const Items = controller({ add: () => undefined });
      const context = new ExecutionContextHost([null, null], Items, Items.prototype['add']);
      context.setType(type);
      const call = (handle) => new TransactionInterceptor(tm).intercept(context, { handle });
      expect(await failure(call(() => concat(insert(1), boom$)))).to.equal(boom);
      const name$ = defer(async () => currentTransaction().name);
      expect(await values(call(() => concat(insert(2), name$)))).to.eql([2, 'Items.add']);
      expect(await committed()).to.eql([2]);
    });
  }

  it('refuses what is not a manager', () => {
    expect(() => new TransactionInterceptor(setUp().db as never)).to.throw(
      TypeError,
      /a ReactiveTransactionManager/,
    );
  });
});
