import { Stream } from 'node:stream';
import { noop } from 'rxjs';
import type { Failure } from '../../core/errors';
import { loanIsOver } from '../../core/statement/connection-errors';
import type { Loan } from '../../core/statement/lend';
import { type IdleLimit, streamStalled, watchStream } from '../../core/statement/stream-watch';
import type { Conversation } from './conversation';
import { Exchange } from './cursor-relay';
import type { Client, Submittable, Wire } from './driver';
import { guardClient, type LentClient } from './lent-client';
import { failSubmittable, progressOf, usageOf } from './submittables';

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
  let streams: Stream[] = [];

  const watch = (submittable: Submittable, wire: Wire, position: number): void => {
    const exchange = submittable instanceof Exchange ? submittable : undefined;
    const isAhead = (): boolean => conversation.submitted > position;
    const stop = watchStream(
      {
        ...progressOf(submittable, wire),
        makeWay() {
          if (!exchange || !isAhead() || !conversation.hasTransaction) return false;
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
    if (submittable instanceof Exchange && submittable.relay.prefersToYield)
      submittable.relay.yields = conversation.hasTransaction;
    submittable.submit = (wire) => {
      submittable.submit = submit;
      const refusal = submit(wire);
      if (!refusal && !client.pipeline) watch(submittable, wire, position);
      return refusal;
    };
    if (submittable instanceof Stream) streams.push(submittable);
  };

  return {
    native: guardClient(client, transactionName, {
      objection: () =>
        isOver || conversation.watch.isOver || conversation.lost ? loanIsOver(transactionName) : objection(),
      submit({ text, values, submittable }, query) {
        if (conversation.isIdle) streams = [];
        if (submittable) watchOnceActive(submittable);
        return conversation.submit(text, values, query);
      },
    }),
    interrupt() {
      for (const stream of streams) stream.on('error', noop);
    },
    fail(error) {
      failure = { error };
      conversation.session.spend();
    },
    async end() {
      isOver = true;
      await conversation.quiet();
      terms.onEnded();
    },
  };
}
