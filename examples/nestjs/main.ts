import { NestFactory } from '@nestjs/core';
import { launch } from '../http/launch';
import { AppModule } from './app-module';

launch(async (pool, port) => {
  const app = await NestFactory.create(AppModule.on(pool), {
    logger: ['error', 'warn'],
    abortOnError: false,
  });
  await app.listen(port, '127.0.0.1');
  return { url: await app.getUrl(), close: () => app.close() };
});
