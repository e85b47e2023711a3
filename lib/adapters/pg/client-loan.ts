import { Stream } from 'node:stream';
import type { Failure } from '../../core/errors';
import { loanIsOver } from '../../core/statement/connection-errors';
import type { Loan } from '../../core/statement/lend';
import { type IdleLimit, streamStalled, watchStream } from '../../core/statement/stream-watch';
import type { Conversation } from './protocol-handler';
import { CursorExchange } from './cursor-exchange';
import { CursorRelay } from './cursor-proxy';
import type { Client, Submittable, Wire } from './driver';
import { guardClient, type LentClient, type Submission } from './lent-client';
import { failSubmittable, progressOf, spare, usageOf } from './submittables';

/** For how many ms a cursor's reader must pause before a statement that was queued behind it goes ahead. */
const YIELD_DELAY = 200;

/** What a loan is made on, and by whom. */
export interface LoanTerms {
  readonly client: Client;
  readonly conversation: Conversation;
  readonly transactionName: string | undefined;
  readonly acquireTimeout: number;
  readonly objection: () => Error | undefined;
  readonly idleLimit: IdleLimit;
  /** Called when nothing of the loan is in flight any more. */
  readonly onEnded: () => void;
}

/** Lends the client, and keeps a cursor or stream that is submitted to it from holding it for ever. */
export function lendClient(terms: LoanTerms): Loan<LentClient> {
  const { client, conversation, transactionName, objection } = terms;
  let isOver = false;
  let failure: Failure | undefined;
  /** Those that are in flight. A rollback cancels them, which their user need not have listened for. */
  let inFlight: Submittable[] = [];
  const cursors = new Set<CursorRelay>();

  const watch = (submittable: Submittable, wire: Wire, position: number): void => {
    const exchange = submittable instanceof CursorExchange ? submittable : undefined;
    const isAhead = (): boolean => conversation.submitted > position;
    const stop = watchStream(
      {
        ...progressOf(submittable, wire),
        makeWay(idleFor) {
          if (!exchange || !isAhead() || !conversation.watch.isInTransaction) return false;
          if (idleFor < Math.min(YIELD_DELAY, terms.acquireTimeout)) return false;
          exchange.relay.yields = true;
          exchange.write();
          return true;
        },
        giveUp: () => conversation.lose(failure ? failure.error : streamStalled(transactionName)),
      },
      () => {
        const usage = usageOf(submittable);
        if (usage === 'abandoned') return 0;
        return Math.min(
          terms.idleLimit(),
          isAhead() || usage === 'untouched' ? terms.acquireTimeout : Infinity,
        );
      },
    );
    conversation.afterExchange((lost) => {
      stop();
      // pg would tell it too, but of a connection that has ended and not of the reason.
      if (lost && (exchange || submittable instanceof Stream))
        queueMicrotask(() => failSubmittable(submittable, lost.error, wire));
    });
  };

  /** pg calls `submit` when the statements ahead have finished. */
  const watchOnceActive = (submittable: Submittable): void => {
    const submit = submittable.submit.bind(submittable);
    const position = conversation.submitted + 1;
    if (submittable instanceof CursorExchange && submittable.relay.prefersToYield)
      submittable.relay.yields = conversation.watch.isInTransaction;
    submittable.submit = (wire) => {
      submittable.submit = submit;
      const refusal = submit(wire);
      if (!refusal && !client.pipeline) watch(submittable, wire, position);
      return refusal;
    };
    inFlight.push(submittable);
  };

  const submit = ({ text, values, submittable }: Submission, query: () => unknown): unknown => {
    if (conversation.isIdle) inFlight = [];
    if (submittable) watchOnceActive(submittable);
    return conversation.submit(text, values, query);
  };

  const isGone = (): boolean => conversation.watch.isOver || conversation.lost !== undefined;

  const openCursor = (submitted: Submittable): void => {
    const send = (exchange: CursorExchange): void => {
      const refusal = isGone() ? undefined : objection();
      if (isGone()) process.nextTick(() => exchange.handleError(loanIsOver(transactionName)));
      // A savepoint has the connection for now.
      else if (refusal) relay.postpone(refusal, terms.acquireTimeout);
      else
        submit({ text: exchange.text, values: undefined, submittable: exchange }, () =>
          client.query(exchange as never),
        );
    };
    const relay = new CursorRelay(submitted, send, false);
    cursors.add(relay);
    void relay.finished.then(() => cursors.delete(relay));
    relay.start();
  };

  /** A cursor that has let other statements by is not finished when the client is idle. Gives the error if it stalls. */
  const finish = async (relay: CursorRelay): Promise<Error | undefined> => {
    let stall: Error | undefined;
    const stop = watchStream(
      {
        progress: () => relay.progress(),
        waitsForUser: () => relay.waitsForUser(),
        giveUp: () => relay.fail((stall = streamStalled(transactionName))),
      },
      terms.idleLimit,
    );
    await relay.finished.finally(stop);
    return stall;
  };

  return {
    native: guardClient(client, transactionName, {
      objection: () => (isOver || isGone() ? loanIsOver(transactionName) : objection()),
      submit,
      openCursor,
    }),
    interrupt() {
      for (const submittable of inFlight) spare(submittable);
      for (const relay of cursors) {
        relay.spareStream();
        if (relay.yields) relay.fail(loanIsOver(transactionName));
      }
    },
    fail(error) {
      failure = { error };
      conversation.session.spend();
    },
    async end() {
      isOver = true;
      const stalls = cursors.size > 0 ? await Promise.all([...cursors].map(finish)) : [];
      await conversation.quiet();
      terms.onEnded();
      const stall = stalls.find(Boolean);
      if (stall) throw stall;
    },
  };
}
