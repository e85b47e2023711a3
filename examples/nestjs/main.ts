import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { launch } from '../http/launch';
import { AppModule } from './app-module';

launch(async (pool, port) => {
  // NestJS 12 would load its default adapter with import(), which under tsx brings a second copy of Nest, with
  // another HttpException class.
  const app = await NestFactory.create(AppModule.on(pool), new ExpressAdapter(), {
    logger: ['error', 'warn'],
    abortOnError: false,
  });
  await app.listen(port, '127.0.0.1');
  return { url: await app.getUrl(), close: () => app.close() };
});
