import { Stream } from 'node:stream';
import type { Failure } from '../../core/errors';
import { loanIsOver } from '../../core/statement/connection-errors';
import type { Loan } from '../../core/statement/lend';
import { streamStalled, watchStream } from '../../core/statement/stream-watch';
import { type LoanOptions, streamIdleLimit } from '../sql/loan';
import type { ProtocolHandler } from './protocol-handler';
import { CursorExchange } from './cursor-exchange';
import { CursorProxy } from './cursor-proxy';
import type { Client, Submittable, WireConnection } from './driver';
import { guardClient, type LentClient, type Submission } from './lent-client';
import { failSubmittable, progressOf, suppressErrorOf, usageOf } from './submittables';

/** For how many ms a cursor's reader must pause before a statement that was queued behind it goes ahead. */
const SHARE_DELAY = 200;

/** What a loan needs from the connection that makes it. */
export interface ClientLoanOptions extends LoanOptions {
  readonly client: Client;
  readonly protocol: ProtocolHandler;
  /** Called when nothing of the loan is in flight any more. */
  readonly onEnded: () => void;
}

/** Lends the client, and keeps a cursor or stream that is submitted to it from holding it for ever. */
export function lendClient(options: ClientLoanOptions): Loan<LentClient> {
  const { client, protocol, transactionName, whyRefused } = options;
  let isOver = false;
  let failure: Failure | undefined;
  /**
   * The submittables in flight. A rollback cancels them, and their user may have no listener for that error.
   */
  let inFlight: Submittable[] = [];
  const cursors = new Set<CursorProxy>();

  const watch = (submittable: Submittable, wire: WireConnection, position: number): void => {
    const exchange = submittable instanceof CursorExchange ? submittable : undefined;
    const hasWaiters = (): boolean => protocol.submitted > position;
    const stop = watchStream(
      {
        ...progressOf(submittable, wire),
        makeWay(idleFor) {
          if (!exchange || !hasWaiters() || !protocol.watch.isInTransaction) return false;
          if (idleFor < Math.min(SHARE_DELAY, options.acquireTimeout)) return false;
          exchange.proxy.sharesConnection = true;
          exchange.write();
          return true;
        },
        giveUp: () => protocol.lose(failure ? failure.error : streamStalled(transactionName)),
      },
      () => {
        const usage = usageOf(submittable);
        if (usage === 'abandoned') return 0;
        return streamIdleLimit(options, hasWaiters() || usage === 'untouched');
      },
    );
    protocol.afterExchange((lost) => {
      stop();
      // pg would fail the submittable too, but its error says only that the connection ended, and not why.
      if (lost && (exchange || submittable instanceof Stream))
        queueMicrotask(() => failSubmittable(submittable, lost.error, wire));
    });
  };

  /** pg calls `submit` when the statements ahead have finished. */
  const watchOnceActive = (submittable: Submittable): void => {
    const submit = submittable.submit.bind(submittable);
    const position = protocol.submitted + 1;
    if (submittable instanceof CursorExchange && submittable.proxy.sharesFromStart)
      submittable.proxy.sharesConnection = protocol.watch.isInTransaction;
    submittable.submit = (wire) => {
      submittable.submit = submit;
      const refusal = submit(wire);
      if (!refusal && !client.pipeline) watch(submittable, wire, position);
      return refusal;
    };
    inFlight.push(submittable);
  };

  const submit = ({ text, values, submittable }: Submission, query: () => unknown): unknown => {
    if (protocol.isIdle) inFlight = [];
    if (submittable) watchOnceActive(submittable);
    return protocol.submit(text, values, query);
  };

  const isGone = (): boolean => protocol.watch.isOver || protocol.lost !== undefined;

  const openCursor = (submitted: Submittable): void => {
    const send = (exchange: CursorExchange): void => {
      const refusal = isGone() ? undefined : whyRefused();
      if (isGone()) process.nextTick(() => exchange.handleError(loanIsOver(transactionName)));
      // A savepoint has the connection for now.
      else if (refusal) proxy.postpone(refusal, options.acquireTimeout);
      else
        submit({ text: exchange.text, values: undefined, submittable: exchange }, () =>
          client.query(exchange as never),
        );
    };
    const proxy = new CursorProxy(submitted, send, false);
    cursors.add(proxy);
    void proxy.finished.then(() => cursors.delete(proxy));
    proxy.start();
  };

  /**
   * Waits for a cursor to close, since one that shares the connection can be open while the client is idle.
   * Resolves with an error if the cursor stalls.
   */
  const finish = async (proxy: CursorProxy): Promise<Error | undefined> => {
    let stall: Error | undefined;
    const stop = watchStream(
      {
        progress: () => proxy.progress(),
        waitsForUser: () => proxy.waitsForUser(),
        giveUp: () => proxy.fail((stall = streamStalled(transactionName))),
      },
      options.idleLimit,
    );
    await proxy.finished.finally(stop);
    return stall;
  };

  return {
    native: guardClient(client, transactionName, {
      whyRefused: () => (isOver || isGone() ? loanIsOver(transactionName) : whyRefused()),
      submit,
      openCursor,
    }),
    interrupt() {
      for (const submittable of inFlight) suppressErrorOf(submittable);
      for (const proxy of cursors) {
        proxy.suppressStreamError();
        if (proxy.sharesConnection) proxy.fail(loanIsOver(transactionName));
      }
    },
    fail(error) {
      failure = { error };
      protocol.session.markUsed();
    },
    async end() {
      isOver = true;
      const stalls = cursors.size > 0 ? await Promise.all([...cursors].map(finish)) : [];
      await protocol.whenIdle();
      options.onEnded();
      const stall = stalls.find(Boolean);
      if (stall) throw stall;
    },
  };
}
