import { expect } from 'chai';
import { concat } from 'rxjs';
import { transactional } from '../../../lib';
import { Inbox, Outbox } from '../../../lib/distributed/outbox';
import { SERVERS } from '../../adapters/stand-in/servers';
import { afterSpec } from '../../support/clean-up';
import { deferred, value, values, watch } from '../../support/observe';
import { until } from '../../support/server';

export type Server = (typeof SERVERS)[number];

/** With this, a delivery shows that something other than polling brought it about. */
export const NO_POLLING = { pollInterval: 600_000 };

export function onEachServer(title: string, body: (server: Server) => void) {
  for (const server of SERVERS) {
    server.describe(`${title}, on ${server.name}`, () => {
      beforeEach(() =>
        afterSpec('data', () =>
          server.look('drop table if exists rxtx_outbox, rxtx_outbox_lease, rxtx_inbox'),
        ),
      );
      body(server);
    });
  }
}

/** An outbox and an inbox on a pool of their own, as one process of a service has them. */
export function open(server: Server, setup = {}, options = {}) {
  const parts = server.setUp(setup);
  const outbox = new Outbox(parts.db, options);
  const inbox = new Inbox(parts.db);

  const add = (payload, key?: string) => outbox.add({ topic: 'topic', key, payload });
  /** Commits messages, each given as its payload and its key. */
  const send = (...messages: [payload: unknown, key?: string][]) =>
    values(concat(...messages.map(([payload, key]) => add(payload, key))).pipe(transactional(parts.tm)));

  /** Starts a relay, which is stopped after the spec. A spec that expects errors takes them out. */
  function relay(handler: (message) => unknown = () => undefined, settings = {}) {
    const handled: unknown[] = [];
    const errors: Error[] = [];
    const onError = (error) => errors.push(error);
    const recording = (message) => (handled.push(message.payload), handler(message));
    const { seen, ended, unsubscribe } = watch(outbox.relay(recording, { onError, ...settings }));
    const stop = () => (unsubscribe(), outbox.drain());
    afterSpec('managers', stop);
    afterSpec('leaks', () => expect(errors, "unexpected calls of the relay's onError").to.eql([]));
    const emitted = async (count: number) => {
      await until(`the relay has emitted ${count} messages`, () => seen.length >= count);
      return seen.map(({ payload }) => payload);
    };
    return { handled, errors, seen, ended, stop, emitted };
  }

  /** Resolves once a relay that starts after this call has found nothing to do. */
  async function idle() {
    const isLast = (text) => text.includes('WHERE expires_at <');
    parts.sent.length = 0;
    await until('the relay has looked', () => parts.sent.some(isLast));
  }

  return { ...parts, outbox, inbox, add, send, relay, idle };
}

export async function setUp(server: Server, setup = {}, options = {}) {
  const parts = open(server, setup, options);
  await values(concat(parts.outbox.setup(), parts.inbox.setup()));
  return parts;
}

export const rowsIn = async (server: Server, table = 'rxtx_outbox') =>
  Number((await server.look(`select count(*) as n from ${table}`))[0].n);

/** Runs `source` in a transaction that stays open until it is told how to end. */
export async function leaveOpen(tm, source) {
  const [ran, end] = [deferred<unknown>(), deferred<boolean>()];
  const ended = tm.run(async (tx) => {
    ran.resolve(await value(source));
    if (!(await end.promise)) tx.setRollbackOnly();
  });
  afterSpec('managers', () => end.resolve(false));
  const result = await Promise.race([ran.promise, ended]);
  return { result, commit: () => (end.resolve(true), ended), rollback: () => (end.resolve(false), ended) };
}
