import { expect } from 'chai';
import { config } from 'rxjs';
import sinon from 'sinon';
import { checkPools, closePools } from './fixture';
import { closeProxies } from './proxy';
import { backends, look, startServer, stopServer, until } from './server';

const strays: unknown[] = [];

export const mochaHooks = {
  async beforeAll() {
    this.timeout(120_000);
    process.on('unhandledRejection', (error) => strays.push(error));
    process.on('warning', (warning) => strays.push(warning));
    config.onUnhandledError = (error) => strays.push(error);
    await startServer();
  },

  /** The leak check. */
  async afterEach() {
    sinon.restore();
    await checkPools();
    // A destroyed connection takes a moment to leave the server, so this is a wait and not one look.
    await until('no connection is busy or in a transaction', async () => {
      return (await backends("state <> 'idle'")).length === 0;
    });
    await closePools();
    await closeProxies();
    await look('delete from item; delete from deferred; delete from gated');
    // RxJS reports an unhandled error from a timer, which is due before this one.
    await new Promise((resolve) => setTimeout(resolve));
    expect(strays.splice(0), 'unhandled errors and warnings').to.eql([]);
  },

  async afterAll() {
    await stopServer();
    // After a failed leak check, what leaked would keep the process alive.
    setTimeout(() => process.exit(1), 5_000).unref();
  },
};
