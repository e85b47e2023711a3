import { APP_INTERCEPTOR } from '@nestjs/core';
import { expect } from 'chai';
import { TransactionInterceptor } from '../../../lib/integrations/nestjs';
import { TestTransaction } from '../../../lib/testing';
import { compile } from '../../core/decorator/compile';
import { setUpTenants, stored, withSecondSchema } from '../../distributed/routing/tenants';
import { setUp } from '../../support/fixture';
import { value } from '../../support/observe';
import { committed } from '../../support/server';
import { controller, serve, start } from './application';
import { send } from './client';

const SERVICE = `class Service {
  @Transactional(tm, { propagation: 'MANDATORY' }) add({ id, fail }) { return concat(insert(id), fail ? boom$ : []); }
}`;

function routesOn(fixture: object) {
  const service = compile(SERVICE, fixture, true, 'new Service()');
  return { add: (body) => service.add(body) };
}

describe('a route that calls a decorated service', () => {
  withSecondSchema();

  it('writes to the tenant that middleware chose', async () => {
    const fixture = setUpTenants();
    const { url } = await start(
      {
        controllers: [controller(routesOn(fixture))],
        providers: [{ provide: APP_INTERCEPTOR, useValue: new TransactionInterceptor(fixture.tm) }],
      },
      (app) => app.use((request, _, next) => fixture.db.runWithKey(request.query.tenant, next)),
    );
    await Promise.all(
      [...'abab'].map((tenant, id) => send(`${url}/add?tenant=${tenant}`, { body: { id, fail: id === 3 } })),
    );
    expect(await stored()).to.eql({ a: [0, 2], b: [1] });
  });

  it('commits and rolls back by itself inside a test transaction', async () => {
    const fixture = setUp();
    const { url } = await serve(fixture.tm, routesOn(fixture));
    const transaction = new TestTransaction(fixture.db);
    await transaction.begin();
    await Promise.all([1, 2].map((id) => send(`${url}/add`, { body: { id, fail: id === 2 } })));
    const seen = await value(fixture.scalar('select array_agg(id) from item'));
    await transaction.end();
    expect([seen, await committed()]).to.eql([[1], []]);
  });
});
