import { expect } from 'chai';
import { config } from 'rxjs';
import sinon from 'sinon';
import { postgresIsMissing } from '../../throwaway-servers/postgres';
import { stopActivemq } from './activemq';
import { afterSpec, cleanUpAfterSpec } from './clean-up';
import { stopMongodb } from './mongodb';
import { stopMysql } from './mysql';
import { stopRabbitmq } from './rabbitmq';
import { backends, look, startServer, stopServer, until } from './server';
import { skipPostgresSpecs } from './skips';
import { isWithoutServers } from './without-servers';

const strays: unknown[] = [];

export const mochaHooks = {
  async beforeAll() {
    this.timeout(120_000);
    process.on('unhandledRejection', (error) => strays.push(error));
    process.on('warning', (warning) => strays.push(warning));
    config.onUnhandledError = (error) => strays.push(error);
    // After a failed leak check, what leaked would keep the process alive. Added now, this hook follows those of
    // all files, so the report is printed however long they take.
    this.test.parent.afterAll(() => void setTimeout(() => process.exit(1), 5_000).unref());
    if (postgresIsMissing && !isWithoutServers) skipPostgresSpecs(this.test.parent, postgresIsMissing);
    else if (!isWithoutServers) await startServer();
  },

  /** The leak check. */
  async afterEach() {
    sinon.restore();
    if (!postgresIsMissing && !isWithoutServers) {
      // A destroyed connection takes a moment to leave the server, so this is a wait and not one look.
      afterSpec('leaks', () =>
        until(
          'no connection is busy or in a transaction',
          async () => (await backends("state <> 'idle'")).length === 0,
        ),
      );
      afterSpec('data', () => look('delete from item; delete from deferred; delete from gated'));
    }
    await cleanUpAfterSpec();
    // RxJS reports an unhandled error from a timer, which is due before this one.
    await new Promise((resolve) => setTimeout(resolve));
    expect(strays.splice(0), 'unhandled errors and warnings').to.eql([]);
  },

  async afterAll() {
    await Promise.all([stopServer(), stopMysql(), stopMongodb(), stopRabbitmq(), stopActivemq()]);
  },
};
