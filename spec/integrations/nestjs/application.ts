import { Body, Controller, Module, type ModuleMetadata, Post } from '@nestjs/common';
import { APP_INTERCEPTOR, NestFactory } from '@nestjs/core';
import { noop } from 'rxjs';
import { TransactionInterceptor, TransactionModule } from '../../../lib/integrations/nestjs';
import { afterSpec } from '../../support/clean-up';

interface Route {
  handler(...parameters): unknown;
  decorators?: MethodDecorator[];
  /** Default: the body. */
  parameters?: ParameterDecorator[];
  verb?: (path: string) => MethodDecorator;
}

/** A controller with a route for each key. Specs are compiled without Nest's kind of decorators. */
export function controller(routes: Record<string, Route | Route['handler']>, ...outer: ClassDecorator[]) {
  class Items {}
  for (const [key, route] of Object.entries(routes)) {
    const {
      handler,
      decorators = [],
      parameters = [Body()],
      verb = Post,
    } = typeof route === 'function' ? ({ handler: route } as Route) : route;
    // As after a decorator that wraps it, the method's name is not its key.
    const wrapper = (...given) => handler(...given);
    const descriptor = { value: wrapper, configurable: true, writable: true };
    Object.defineProperty(Items.prototype, key, descriptor);
    parameters.forEach((decorate, index) => decorate(Items.prototype, key, index));
    for (const decorate of [verb(key), ...decorators]) decorate(Items.prototype, key, descriptor);
  }
  for (const decorate of [Controller(), ...outer]) decorate(Items);
  return Items;
}

export function moduleOf(metadata: ModuleMetadata) {
  class Feature {}
  Module(metadata)(Feature);
  return Feature;
}

/** Starts an application on loopback. `logged` gets the errors that Nest logs. */
export async function start(metadata: ModuleMetadata, prepare: (app) => unknown = noop) {
  const logged = [];
  const app = await NestFactory.create(moduleOf(metadata), {
    logger: { log: noop, warn: noop, error: (error) => logged.push(error) },
    abortOnError: false,
    forceCloseConnections: true,
  });
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= app.close());
  afterSpec('managers', close);
  prepare(app);
  await app.listen(0, '127.0.0.1');
  return { app, url: await app.getUrl(), logged, close };
}

/** Starts an application whose interceptor is global. */
export const serve = (manager, routes: Parameters<typeof controller>[0], ...outer: ClassDecorator[]) =>
  start({
    imports: [TransactionModule.forRoot({ manager })],
    controllers: [controller(routes, ...outer)],
    providers: [{ provide: APP_INTERCEPTOR, useClass: TransactionInterceptor }],
  });
