import { expect } from 'chai';
import { concat } from 'rxjs';
import { ReactiveTransactionManager, Transactional } from '../../../lib';
import {
  RouteTransaction,
  TransactionInterceptor,
  TransactionModule,
} from '../../../lib/integrations/nestjs';
import { PgAdapter } from '../../../lib/adapters/pg';
import { RecordingAdapter } from '../../../lib/testing';
import { setUp } from '../../support/fixture';
import { boom$, deferred, failure, value } from '../../support/observe';
import { committed } from '../../support/server';
import { controller, moduleOf, start } from './application';
import { send } from './client';

describe('TransactionModule', () => {
  it('provides the manager to modules that do not import it', async () => {
    const { tm } = setUp();
    const user = {
      provide: 'user',
      inject: [ReactiveTransactionManager],
      useFactory: (manager) => ({ manager }),
    };
    const { app } = await start({
      imports: [moduleOf({ providers: [user] }), TransactionModule.forRoot({ manager: tm })],
    });
    expect(app.get('user').manager).to.equal(tm);
  });

  it('makes the manager from other providers, and an interceptor for useGlobalInterceptors()', async () => {
    const { db, insert } = setUp();
    const transactions = TransactionModule.forRootAsync({
      imports: [moduleOf({ providers: [{ provide: PgAdapter, useValue: db }], exports: [PgAdapter] })],
      inject: [PgAdapter],
      useFactory: async (adapter) => ({ manager: new ReactiveTransactionManager(adapter) }),
    });
    const { url } = await start(
      {
        imports: [transactions],
        controllers: [controller({ good: () => insert(1), bad: () => concat(insert(2), boom$) })],
      },
      (app) => app.useGlobalInterceptors(app.get(TransactionInterceptor)),
    );
    expect([(await send(`${url}/good`)).status, (await send(`${url}/bad`)).status]).to.eql([201, 500]);
    expect(await committed()).to.eql([1]);
  });

  it('makes its manager the default one unless it is given a name, and takes no name from another', async () => {
    const [own, first, second] = [1, 2, 3].map(() => new RecordingAdapter());
    const write = (db, ...manager) => {
      const descriptor = { value: () => db.query('write') };
      Transactional(...manager)({}, 'write', descriptor);
      return value(descriptor.value());
    };
    new ReactiveTransactionManager(own, { name: 'default' });
    await start({ imports: [TransactionModule.forRoot({ manager: new ReactiveTransactionManager(first) })] });
    const named = { manager: new ReactiveTransactionManager(second), name: 'second module' };
    await start({ imports: [TransactionModule.forRoot(named)] });
    await Promise.all([write(own, 'default'), write(first), write(second, 'second module')]);
    for (const { log } of [own, first, second]) expect(log).to.eql(['BEGIN', 'write', 'COMMIT']);
  });

  it('waits at shutdown for open transactions, and then for afterDrain', async () => {
    const { tm, insert } = setUp();
    const shuttingDown = deferred();
    let seen;
    const afterDrain = async () => (seen = await committed());
    const { close } = await start({ imports: [TransactionModule.forRoot({ manager: tm, afterDrain })] });
    const drain = tm.drain.bind(tm);
    tm.drain = () => (shuttingDown.resolve(), drain());
    void tm.run(async () => {
      await shuttingDown.promise;
      await value(concat(insert(1), insert(2)));
    });
    await close();
    expect(seen).to.eql([1, 2]);
  });

  it('does not start an application that has @RouteTransaction() but no manager', async () => {
    const error = await failure(start({ controllers: [controller({ add: () => 1 }, RouteTransaction())] }));
    expect(error.message).to.include('TransactionInterceptor').and.include('ReactiveTransactionManager');
  });

  it('names what is wrong with its options', async () => {
    const { db, tm } = setUp();
    const forRoot = (options) => () => TransactionModule.forRoot(options);
    expect(forRoot(undefined)).to.throw(TypeError, /"manager" in options of forRoot\(\): got undefined/);
    expect(forRoot(tm)).to.throw(TypeError, /expected { manager }/);
    expect(forRoot({ manager: db })).to.throw(TypeError, /expected a ReactiveTransactionManager/);
    expect(forRoot({ manager: tm, afterDrain: 1 })).to.throw(TypeError, /"afterDrain"/);
    expect(() => TransactionModule.forRootAsync({} as never)).to.throw(TypeError, /"useFactory"/);
    const imports = [TransactionModule.forRootAsync({ useFactory: () => ({ adapter: db }) as never })];
    expect((await failure(start({ imports }))).message).to.include('"adapter" in result of useFactory');
  });
});
