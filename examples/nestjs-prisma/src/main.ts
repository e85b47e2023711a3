import { NestFactory } from '@nestjs/core';
import { AppModule } from './app.module';

async function main(): Promise<void> {
  const app = await NestFactory.create(AppModule, { logger: ['error', 'warn'] });
  app.enableShutdownHooks();
  await app.listen(process.env.PORT || 0, '127.0.0.1');
  const url = await app.getUrl();
  console.log(`Listening on ${url}. Ctrl-C stops it. Try:

  curl ${url}/transfers -H 'content-type: application/json' -d '{"from":1,"to":2,"amount":30}'
  curl ${url}/accounts`);
}

void main();
