import { once } from 'node:events';
import { Agent } from 'node:http';
import http2 from 'node:http2';
import { HttpException, Next, Req, Res, Sse, UseGuards } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host';
import { expect } from 'chai';
import fastify from 'fastify';
import { concat, map, tap } from 'rxjs';
import { currentTransaction, transactional } from '../../../lib';
import {
  RouteTransaction,
  TransactionInterceptor,
  TransactionModule,
} from '../../../lib/integrations/nestjs';
import { afterSpec } from '../../support/clean-up';
import { setUp, SLEEP } from '../../support/fixture';
import { boom, boom$, deferred, value } from '../../support/observe';
import { backends, closeGate, committed, until, untilBlocked, untilSleeping } from '../../support/server';
import { controller, serve, start } from './application';
import { pipeline, send } from './client';

const sleepers = async () => (await backends("wait_event = 'PgSleep'")).length;
const raw = (wrapper) => wrapper.raw ?? wrapper;

describe('TransactionInterceptor, when the client disconnects', () => {
  const STYLES = {
    'an Observable': (first$, second$) => () => concat(first$, second$),
    'an async': (first$, second$) => async () => [await value(first$), await value(second$)],
  };
  for (const [style, handler] of Object.entries(STYLES)) {
    it(`stops the statement of ${style} handler and rolls back, whatever the rules and retries`, async () => {
      const { db, tm, insert, sent } = setUp({ max: 1 });
      const { url, logged } = await serve(
        tm,
        { add: handler(insert(1), db.query(SLEEP)) },
        RouteTransaction({ noRollbackFor: Error, retry: { count: Infinity, when: () => true } }),
      );
      const answer = send(`${url}/add`);
      await untilSleeping();
      answer.hangUp();
      await tm.drain();
      expect({ sleepers: await sleepers(), rows: await committed(), logged }).to.eql({
        sleepers: 0,
        rows: [],
        logged: [],
      });
      expect(sent.filter((text) => text === SLEEP)).to.have.length(1);
    });
  }

  it('refuses what an async handler sends afterwards', async () => {
    const { tm, insert } = setUp();
    const [written, late] = [deferred(), deferred<{ code }>()];
    const add = async () => {
      await value(insert(1));
      written.resolve();
      await once(currentTransaction().signal, 'abort');
      await value(insert(2)).catch(late.resolve);
    };
    const answer = send(`${(await serve(tm, { add })).url}/add`);
    await written.promise;
    answer.hangUp();
    expect((await late.promise).code).to.equal('TRANSACTION_CLOSED');
    await tm.drain();
    expect(await committed()).to.eql([]);
  });

  it('rolls back the requests that are pipelined behind the first', async () => {
    const { db, tm, insert } = setUp();
    const { url } = await serve(tm, {
      add: async ({ id }) => value(concat(insert(id), db.query(SLEEP))),
    });
    const socket = pipeline(`${url}/add`, 3);
    await until('all three sleep', async () => (await sleepers()) === 3);
    socket.destroy();
    await tm.drain();
    expect(await committed()).to.eql([]);
  });

  /** An application with an interceptor around ours, and what that one hears. */
  async function watchedFromOutside(tm, routes, ...decorators) {
    const heard = deferred<unknown>();
    const outer = {
      intercept: (_, next) => next.handle().pipe(tap({ next: heard.resolve, error: heard.resolve })),
    };
    const { url } = await start({
      imports: [TransactionModule.forRoot({ manager: tm })],
      controllers: [controller(routes, RouteTransaction(), ...decorators)],
      providers: [{ provide: APP_INTERCEPTOR, useValue: outer }],
    });
    return { url, heard: heard.promise };
  }

  it('does not call the handler if the client left during a guard', async () => {
    const { tm } = setUp();
    const guarding = deferred();
    const canActivate = async (context) => {
      guarding.resolve();
      await once(raw(context.switchToHttp().getRequest()).socket, 'close');
      return true;
    };
    let calls = 0;
    const { url, heard } = await watchedFromOutside(tm, { add: () => ++calls }, UseGuards({ canActivate }));
    const answer = send(`${url}/add`);
    await guarding.promise;
    answer.hangUp();
    expect(await heard)
      .to.be.instanceOf(HttpException)
      .and.include({ status: 499 });
    expect(calls).to.equal(0);
  });

  it('lets a COMMIT that was sent finish, and tells the interceptors around it of no failure', async () => {
    const { db, tm, insert } = setUp();
    const gate = await closeGate();
    let closed;
    const handler = async (request) => {
      closed = once(raw(request).socket, 'close');
      return value(concat(db.query(gate.atCommit), insert(1)));
    };
    const { url, heard } = await watchedFromOutside(tm, { add: { handler, parameters: [Req()] } });
    const answer = send(`${url}/add`);
    await untilBlocked();
    answer.hangUp();
    await closed;
    await gate.open();
    expect(await heard).to.equal(1);
    expect(await committed()).to.eql([1]);
  });

  for (const isHttp2 of [false, true]) {
    it(`rolls back behind Fastify's request and reply, over HTTP/${isHttp2 ? 2 : 1}`, async () => {
      const { db, tm, insert } = setUp();
      const Items = controller({ add: () => undefined });
      const app = fastify({ http2: isHttp2 as never });
      afterSpec('managers', () => app.close());
      app.post('/', (request, reply) => {
        const context = new ExecutionContextHost([request, reply], Items, Items.prototype['add']);
        const handle = () => concat(insert(1), db.query(SLEEP));
        return value(new TransactionInterceptor(tm).intercept(context, { handle }));
      });
      const url = await app.listen({ port: 0, host: '127.0.0.1' });
      const session = isHttp2 ? http2.connect(url) : undefined;
      const stream = session?.request({ ':method': 'POST' }).end();
      const hangUp = stream ? () => stream.close(http2.constants.NGHTTP2_CANCEL) : send(url).hangUp;
      await untilSleeping();
      hangUp();
      await tm.drain();
      session?.close();
      expect({ sleepers: await sleepers(), rows: await committed() }).to.eql({ sleepers: 0, rows: [] });
    });
  }
});

describe('TransactionInterceptor, with a handler that answers by itself', () => {
  const EARLY = {
    '@Res()': { parameters: [Req(), Res()] },
    '@Next()': { parameters: [Next()] },
    '@Sse()': { verb: Sse },
  };
  for (const [name, route] of Object.entries(EARLY)) {
    it(`refuses ${name} before the handler runs`, async () => {
      let calls = 0;
      const { url, logged } = await serve(setUp().tm, { early: { ...route, handler: () => ++calls } });
      const { status } = await send(`${url}/early`, { method: 'verb' in route ? 'GET' : 'POST' });
      expect({ status, calls }).to.eql({ status: 500, calls: 0 });
      expect(String(logged[0])).to.include(`"Items.early": A handler with ${name} would answer`);
    });
  }

  it('lets @Res() and @Sse() handlers that opt out open transactions of their own', async () => {
    const { tm, insert } = setUp();
    const own = async (response) => response.send(`${await value(insert(1).pipe(transactional(tm)))}`);
    const events = () =>
      insert(2).pipe(
        transactional(tm),
        map((id) => ({ data: { id } })),
      );
    const routes = { own: { handler: own, parameters: [Res()] }, events: { handler: events, verb: Sse } };
    const { url } = await serve(tm, routes, RouteTransaction(false));
    expect((await send(`${url}/own`)).body).to.equal('1');
    expect((await send(`${url}/events`, { method: 'GET' })).body).to.include('data: {"id":2}');
    expect(await committed()).to.eql([1, 2]);
  });

  const passthrough = (tm, handler) =>
    serve(tm, { add: { handler, parameters: [Res({ passthrough: true })] } });

  it('lets a passthrough handler set headers', async () => {
    const { tm, insert } = setUp();
    const { url } = await passthrough(tm, (response) => (response.header('location', '/1'), insert(1)));
    expect((await send(`${url}/add`)).headers.location).to.equal('/1');
    expect(await committed()).to.eql([1]);
  });

  it('commits and tells onError if a success went out early, though the client has closed since', async () => {
    const { tm, insert, reported } = setUp();
    const { url } = await passthrough(tm, async (response) => {
      await once(raw(response).end().req.socket, 'close');
      return value(insert(1));
    });
    await send(`${url}/add`);
    await tm.drain();
    expect(await committed()).to.eql([1]);
    expect(
      reported
        .splice(0)
        .map(({ error }) => error.message)
        .join(),
    ).to.include('The response was sent before');
  });

  it('rolls back if a failure went out early, as from a timeout middleware', async () => {
    const { tm, insert } = setUp();
    const { url } = await passthrough(tm, (response) => (raw(response).writeHead(503).end(), insert(1)));
    const agent = new Agent({ keepAlive: true });
    expect((await send(`${url}/add`, { agent })).status).to.equal(503);
    await tm.drain();
    agent.destroy();
    expect(await committed()).to.eql([]);
  });

  it('breaks off a success that is under way when the transaction fails', async () => {
    const { tm, insert } = setUp();
    const { url } = await passthrough(tm, async (response) => {
      raw(response).write('so far');
      await value(insert(1));
      throw boom;
    });
    expect(await send(`${url}/add`).catch(({ code }) => code)).to.equal('ECONNRESET');
    expect(await committed()).to.eql([]);
  });

  it('leaves Fastify nothing to send after it has broken off a response', async () => {
    const { tm } = setUp();
    const Items = controller({ add: () => undefined });
    const app = fastify();
    afterSpec('managers', () => app.close());
    const isSent = deferred<boolean>();
    app.post('/', (request, reply) => {
      const context = new ExecutionContextHost([request, reply], Items, Items.prototype['add']);
      const handle = () => (reply.raw.write('so far'), boom$);
      new TransactionInterceptor(tm)
        .intercept(context, { handle })
        .subscribe({ error: () => isSent.resolve(reply.sent) });
    });
    const url = await app.listen({ port: 0, host: '127.0.0.1' });
    expect([await send(url).catch(({ code }) => code), await isSent.promise]).to.eql(['ECONNRESET', true]);
  });
});
