import { expect } from 'chai';
import { of } from 'rxjs';
import { value } from '../../support/observe';
import { until } from '../../support/server';
import { onEachServer, rowsIn, setUp } from './fixture';

onEachServer('A relay with an awkward handler', (server) => {
  it('puts a retry behind the keys that waited during its last attempt', async () => {
    const { send, relay } = await setUp(server);
    await send(['retried', 'a'], ['behind', 'a'], ['waiting', 'b']);
    await server.look(`update rxtx_outbox set created_at = 1000;
      update rxtx_outbox set attempts = 1, retry_at = 2000 where payload = '"retried"'`);
    const { emitted } = relay(undefined, { concurrency: 1, lease: 600_000 });
    expect(await emitted(3)).to.eql(['waiting', 'retried', 'behind']);
  });

  it('keeps a message whose handler returned work that nothing runs or waits for', async () => {
    const { outbox, send, relay } = await setUp(server);
    const handlers = {
      observables: () => Promise.all([of(1)]),
      promises: () => [Promise.resolve()],
      generator: function* () {},
      asyncGenerator: async function* () {},
      function: () => () => undefined,
      rows: async () => [{ id: 1 }, null],
    };
    await send(...Object.keys(handlers).map((name) => [name]));
    const { emitted, errors } = relay(({ payload }) => handlers[payload](), { maxAttempts: 1 });
    expect(await emitted(1)).to.eql(['rows']);
    await until('the others are parked', () => errors.length === 10);
    errors.length = 0;
    for (const { lastError } of await value(outbox.parked()))
      expect(lastError).to.include('The handler returned');
    expect(await rowsIn(server)).to.equal(5);
  });

  it('parks a message at once if the error or its cause is undeliverable, unless it is to park none', async () => {
    const { outbox, send, relay } = await setUp(server);
    const cause = Object.assign(new Error('too large'), { undeliverable: true });
    const refuse = () => Promise.reject(new Error('wrapped', { cause }));
    await send([1]);
    const patient = relay(refuse, { maxAttempts: Infinity, retryDelay: 0 });
    await until('it has been tried again', () => patient.errors.length > 1);
    await patient.stop();
    const { length } = patient.errors.splice(0);
    expect(await value(outbox.parked())).to.eql([]);

    const { errors } = relay(refuse, { maxAttempts: 1_000_000, retryDelay: 600_000 });
    await until('it is parked', () => errors.length === 2);
    errors.length = 0;
    expect((await value(outbox.parked()))[0].attempts).to.equal(length + 1);
  });

  it('goes on after an error whose text the database cannot store', async () => {
    const { outbox, send, relay } = await setUp(server);
    await send(['bad', 'a']);
    const unstorable = Object.assign(new Error('text'), { name: 'Odd\0' });
    const { emitted, errors } = relay(({ key }) => key === 'a' && Promise.reject(unstorable), {
      maxAttempts: 1,
    });
    await until('it is reported', () => errors.length >= 2);
    expect(errors.splice(0)[1].name).to.equal('MessageParkedError');
    await send(['other', 'b']);
    expect(await emitted(1)).to.eql(['other']);
    expect((await value(outbox.parked()))[0].lastError).to.match(/^Odd.: "text"$/);
  });
});
