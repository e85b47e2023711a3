import { once } from 'node:events';
import fs from 'node:fs';
import { Agent } from 'node:http';
import { expect } from 'chai';
import express from 'express';
import fastify from 'fastify';
import { concat } from 'rxjs';
import { disconnectSignal } from '../../examples/http/disconnect-signal';
import { pipeline, send } from '../integrations/nestjs/client';
import { afterSpec } from '../support/clean-up';
import { setUp, SLEEP } from '../support/fixture';
import { boom$, deferred, ids, value } from '../support/observe';
import { backends, closeGate, committed, look, until, untilBlocked } from '../support/server';

/** The routes of docs/servers.md. `first` stands for middleware. */
const FRAMEWORKS = {
  async Express(tm, work, first = async (request) => request) {
    const app = express().set('env', 'test').use(express.json());
    app.use((request, _, next) => void first(request).then(() => next()));
    app.post('/', async (request, response) => {
      const result = await tm.run(() => work(request.body), { signal: disconnectSignal(request) });
      response.status(201).json(result);
    });
    const server = app.listen(0, '127.0.0.1');
    await once(server, 'listening');
    afterSpec('managers', () => once(server.close(), 'close'));
    return `http://127.0.0.1:${server.address().port}`;
  },

  async Fastify(tm, work, first = async (request) => request) {
    const app = fastify().addHook('preHandler', async (request) => void (await first(request.raw)));
    app.post('/', async (request, reply) => {
      const result = await tm.run(() => work(request.body), { signal: disconnectSignal(request.raw) });
      return reply.code(201).send(result);
    });
    afterSpec('managers', () => app.close());
    return app.listen({ port: 0, host: '127.0.0.1' });
  },
};

for (const [name, serve] of Object.entries(FRAMEWORKS)) {
  describe(`the lines for ${name}`, () => {
    it('send no byte of the response until COMMIT has succeeded', async () => {
      const { db, tm, insert } = setUp();
      const gate = await closeGate();
      const answer = send(await serve(tm, () => value(concat(db.query(gate.atCommit), insert(1)))));
      await untilBlocked();
      const { bytesRead } = answer.request.socket;
      await gate.open();
      expect([bytesRead, (await answer).status, await committed()]).to.eql([0, 201, [1]]);
    });

    it('answer with an error when COMMIT fails', async () => {
      const { db, tm, insert } = setUp();
      const url = await serve(tm, () =>
        value(concat(db.query('insert into deferred values (1), (1)'), insert(1))),
      );
      expect([(await send(url)).status, await committed()]).to.eql([500, []]);
    });

    it('give each request on a kept-alive socket a transaction, which an error rolls back', async () => {
      const { tm, insert } = setUp();
      const url = await serve(tm, ({ id }) => value(concat(insert(id), id % 2 ? [] : boom$)));
      const agent = new Agent({ keepAlive: true, maxSockets: 2 });
      await Promise.all(ids(30).map((id) => send(url, { body: { id }, agent })));
      agent.destroy();
      expect(await committed()).to.eql(ids(30).filter((id) => id % 2));
      expect(await look('select distinct xid from item')).to.have.length(15);
    });

    it('stop the statements and roll back when the client disconnects', async () => {
      const { db, tm, insert } = setUp();
      const sleepers = async () => (await backends("wait_event = 'PgSleep'")).length;
      const socket = pipeline(await serve(tm, ({ id }) => value(concat(insert(id), db.query(SLEEP)))), 2);
      await until('both sleep', async () => (await sleepers()) === 2);
      socket.destroy();
      await tm.drain();
      expect([await sleepers(), await committed()]).to.eql([0, []]);
    });

    it('run nothing for a client that left before the route was reached', async () => {
      const { tm, insert } = setUp();
      const [arrived, ran] = [deferred(), deferred<{ name }>()];
      const watchedTm = { run: (...given) => tm.run(...given).then(ran.resolve, ran.resolve) };
      const first = ({ socket }) => (arrived.resolve(), once(socket, 'close'));
      const answer = send(await serve(watchedTm, () => value(insert(1)), first));
      await arrived.promise;
      answer.hangUp();
      expect([(await ran.promise).name, await committed()]).to.eql(['AbortError', []]);
    });
  });
}

describe('docs/servers.md', () => {
  const read = (file: string) => fs.readFileSync(file, 'utf8');
  const lines = (code: string) => code.split('\n').map((line) => line.trim().replace(/^export /, ''));

  it('quotes the NestJS example, whose decorators the check of the docs cannot compile', () => {
    const example = ['app-module', 'bank-controller', 'transfer-service'].flatMap((name) =>
      lines(read(`examples/nestjs/${name}.ts`)),
    );
    const quoted = [...read('docs/servers.md').matchAll(/^```typescript\n(.*?)^```/gms)].flatMap(([, code]) =>
      lines(code),
    );
    expect(quoted).not.to.eql([]);
    expect(example).to.include.members(quoted);
  });

  it('has the disconnectSignal() that these specs prove', () => {
    expect(lines(read('docs/servers.md'))).to.include.members(
      lines(read('examples/http/disconnect-signal.ts')),
    );
  });
});
