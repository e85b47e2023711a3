import { getEventListeners } from 'node:events';
import { GoneException, UseInterceptors } from '@nestjs/common';
import { expect } from 'chai';
import { concat } from 'rxjs';
import { currentTransaction } from '../../../lib';
import {
  RouteTransaction,
  TransactionInterceptor,
  TransactionModule,
} from '../../../lib/integrations/nestjs';
import { setUp, SLEEP } from '../../support/fixture';
import { boom$, value } from '../../support/observe';
import { committed, untilSleeping } from '../../support/server';
import { controller, serve, start } from './application';
import { send } from './client';

describe('@RouteTransaction()', () => {
  const BINDINGS = {
    '@UseInterceptors()': () => UseInterceptors(TransactionInterceptor),
    itself: RouteTransaction,
  };
  for (const [name, bind] of Object.entries(BINDINGS)) {
    it(`covers one controller or one route, and no other, when bound with ${name}`, async () => {
      const { tm, insert } = setUp();
      const handler = ({ id }) => concat(insert(id), boom$);
      const { url } = await start({
        imports: [TransactionModule.forRoot({ manager: tm })],
        controllers: [
          controller({ 1: handler }, bind()),
          controller({ 2: { handler, decorators: [bind()] }, 3: handler }),
        ],
      });
      for (const id of [1, 2, 3]) expect((await send(`${url}/${id}`, { body: { id } })).status).to.equal(500);
      expect(await committed()).to.eql([3]);
    });
  }

  it("lays a route's options over its controller's and the manager's", async () => {
    const { tm, scalar } = setUp({ defaults: { isolation: 'REPEATABLE_READ' } });
    const handler = async () => [
      currentTransaction().name,
      await value(scalar('show transaction_isolation')),
      await value(scalar('show transaction_read_only')),
    ];
    const own = { handler, decorators: [RouteTransaction({ isolation: 'serializable', name: 'mine' })] };
    const { url } = await serve(tm, { plain: handler, own }, RouteTransaction({ readOnly: true }));
    expect((await send(`${url}/plain`)).body).to.eql(['Items.plain', 'repeatable read', 'on']);
    expect((await send(`${url}/own`)).body).to.eql(['mine', 'serializable', 'on']);
  });

  it('opts a route or a controller out with false, and a route of that controller back in', async () => {
    const { tm, insert } = setUp();
    const handler = ({ id }) => concat(insert(id), boom$);
    const first = await serve(
      tm,
      { 1: { handler, decorators: [RouteTransaction(false)] } },
      RouteTransaction(),
    );
    const second = await serve(
      tm,
      { 2: handler, 3: { handler, decorators: [RouteTransaction()] } },
      RouteTransaction(false),
    );
    await send(`${first.url}/1`, { body: { id: 1 } });
    for (const id of [2, 3]) await send(`${second.url}/${id}`, { body: { id } });
    expect(await committed()).to.eql([1, 2]);
  });

  it('opens one scope, however often the interceptor is bound', async () => {
    let calls = 0;
    const options = { propagation: 'REQUIRES_NEW', retry: { count: 1, when: () => true } } as const;
    const add = { handler: () => (calls++, boom$), decorators: [RouteTransaction(options)] };
    const { url } = await serve(setUp().tm, { add }, UseInterceptors(TransactionInterceptor));
    await send(`${url}/add`);
    expect(calls).to.equal(2);
  });

  for (const source of ['route', 'manager']) {
    it(`still obeys the ${source}'s signal, and leaves no listener on it`, async () => {
      const stop = new AbortController();
      const options = { [source]: { signal: stop.signal } };
      const { db, tm, insert } = setUp({ defaults: options.manager });
      const routes = { quick: () => insert(1), slow: () => concat(insert(2), db.query(SLEEP)) };
      const { url } = await serve(tm, routes, RouteTransaction(options.route));
      await send(`${url}/quick`);
      expect(getEventListeners(stop.signal, 'abort')).to.eql([]);
      const slow = send(`${url}/slow`);
      await untilSleeping();
      stop.abort(new GoneException());
      expect([(await slow).status, (await send(`${url}/slow`)).status]).to.eql([410, 410]);
      expect(await committed()).to.eql([1]);
    });
  }

  it('refuses bad options where it is written', () => {
    expect(() => RouteTransaction({ retries: 1 } as never)).to.throw(
      TypeError,
      /"retries" in options of @Route/,
    );
    expect(() => RouteTransaction(true as never)).to.throw(TypeError, /expected an object/);
  });
});
