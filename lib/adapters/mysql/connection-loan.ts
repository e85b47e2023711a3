import type { Readable } from 'node:stream';
import type { Failure } from '../../core/errors';
import { loanIsOver } from '../../core/statement/connection-errors';
import type { Loan } from '../../core/statement/lend';
import { type IdleLimit, streamStalled } from '../../core/statement/stream-watch';
import type { Command, Native } from './driver';
import { guardConnection } from './lent-connection';
import { isUntouched, spare, streamsOf, watchRows } from './row-stream';
import { failCommand, type Wire } from './protocol-handler';

/** What a loan is made on, and by whom. */
export interface LoanTerms {
  readonly wire: Wire;
  readonly transactionName: string | undefined;
  readonly acquireTimeout: number;
  readonly objection: () => Error | undefined;
  readonly idleLimit: IdleLimit;
  /** Makes the exchange of one statement, in its turn. */
  readonly run: (sql: string | undefined, exchange: () => Promise<void>) => Promise<void>;
  /** Whether another statement waits behind the one under way. */
  readonly hasWaiters: () => boolean;
  /** The borrower has failed, or a command of theirs was never sent. */
  readonly onFailure: (wasUnsent: boolean) => void;
  /** Waits for all that was submitted. */
  readonly finish: () => Promise<void>;
}

/** Lends the connection, and keeps a stream of rows from holding it for ever. */
export function lendConnection(terms: LoanTerms): Loan<Native> {
  const { wire, transactionName } = terms;
  let state: 'open' | 'over' | 'interrupted' = 'open';
  let failure: Failure | undefined;
  /** Those of the command under way. */
  let active: readonly Readable[] = [];

  const relayEvents = (command: Command, streams: readonly Readable[]): Promise<void> => {
    active = streams;
    const stop = watchRows(
      wire.native,
      streams,
      () =>
        Math.min(
          terms.idleLimit(),
          terms.hasWaiters() || streams.some(isUntouched) ? terms.acquireTimeout : Infinity,
        ),
      () => wire.lose(failure ? failure.error : streamStalled(transactionName)),
    );
    return wire.relay(command, () => spare(streams)).finally(stop);
  };

  const submit = (command: Command): void => {
    const refusal = state === 'open' && !wire.lost ? terms.objection() : loanIsOver(transactionName);
    if (refusal) {
      process.nextTick(failCommand, command, refusal);
      return;
    }
    const streams = command.onResult ? undefined : streamsOf(command);
    let isRelayed = false;
    terms
      .run(command.sql ?? command.statement?.query, () => {
        if (state === 'interrupted') return Promise.reject(loanIsOver(transactionName));
        isRelayed = true;
        return streams ? relayEvents(command, streams) : wire.relay(command);
      })
      .catch((error: unknown) => {
        if (isRelayed) return;
        terms.onFailure(true);
        if (state === 'interrupted' || wire.lost) spare(streams ?? []);
        process.nextTick(failCommand, command, error);
      });
  };

  return {
    native: guardConnection(wire.native, transactionName, submit),
    interrupt() {
      state = 'interrupted';
      spare(active);
    },
    fail(error) {
      failure = { error };
      terms.onFailure(false);
    },
    end() {
      if (state === 'open') state = 'over';
      return terms.finish();
    },
  };
}
