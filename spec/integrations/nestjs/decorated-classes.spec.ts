import { Body, Controller, HttpCode, Inject, Injectable, Post } from '@nestjs/common';
import { expect } from 'chai';
import { ReactiveTransactionManager } from '../../../lib';
import { RouteTransaction, TransactionModule } from '../../../lib/integrations/nestjs';
import { compile } from '../../core/decorator/compile';
import { setUp } from '../../support/fixture';
import { deferred } from '../../support/observe';
import { committed } from '../../support/server';
import { start } from './application';
import { send } from './client';

const CLASSES = `
  @Injectable() @Transactional((self) => self.manager) class Items {
    constructor(@Inject(ReactiveTransactionManager) readonly manager) {}
    @Transactional((self) => self.manager, { propagation: 'NOT_SUPPORTED' })
    onModuleInit() { setImmediate(() => background.resolve(value(this.add(9)))); }
    add(id) { return insert(id); }
  }
  class Base {
    @Post('inherited') @RouteTransaction() inherited(@Body() { id }) { return concat(this.items.add(id), boom$); }
  }
  @Transactional(tm) @Controller() class Routes extends Base {
    constructor(@Inject(Items) readonly items) { super(); }
    @Post('good') @HttpCode(202) good(@Body('id') id) { return this.items.add(id); }
    @Post('bad') async bad(@Body('id') id) { await value(this.items.add(id)); throw boom; }
  }`;

describe('@Transactional on the classes of a NestJS application', () => {
  it('keeps routes and injection, and lets a lifecycle hook that opts out start work of its own', async () => {
    const fixture = setUp();
    const background = deferred();
    const nest = { Body, Controller, HttpCode, Inject, Injectable, Post };
    const scope = { ...nest, ...fixture, ReactiveTransactionManager, RouteTransaction, background };
    const [Items, Routes] = compile(CLASSES, scope, true, '[Items, Routes]');
    const { url } = await start({
      imports: [TransactionModule.forRoot({ manager: fixture.tm })],
      controllers: [Routes],
      providers: [Items],
    });
    await background.promise;
    const answers = ['good', 'bad', 'inherited'].map((path, id) => send(`${url}/${path}`, { body: { id } }));
    expect((await Promise.all(answers)).map(({ status }) => status)).to.eql([202, 500, 500]);
    expect(await committed()).to.eql([0, 9]);
  });
});
