import type { Readable } from 'node:stream';
import type { Failure } from '../../core/errors';
import { loanIsOver } from '../../core/statement/connection-errors';
import type { Loan } from '../../core/statement/lend';
import { streamStalled } from '../../core/statement/stream-watch';
import { isUntouched, type LoanOptions, streamIdleLimit } from '../sql/loan';
import type { Command, NativeConnection } from './driver';
import { failCommand } from './failures';
import { guardConnection } from './lent-connection';
import { streamsOf, suppressErrorsOf, watchRows } from './row-stream';
import type { ProtocolHandler } from './protocol-handler';

/** What a loan needs from the connection that makes it. */
export interface ConnectionLoanOptions extends LoanOptions {
  readonly protocol: ProtocolHandler;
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
export function lendConnection(options: ConnectionLoanOptions): Loan<NativeConnection> {
  const { protocol, transactionName } = options;
  let state: 'open' | 'over' | 'interrupted' = 'open';
  let failure: Failure | undefined;
  /** The streams of the command under way. */
  let active: readonly Readable[] = [];

  const forwardEvents = (command: Command, streams: readonly Readable[]): Promise<void> => {
    active = streams;
    const stop = watchRows(
      protocol.native,
      streams,
      () => streamIdleLimit(options, options.hasWaiters() || streams.some(isUntouched)),
      () => protocol.lose(failure ? failure.error : streamStalled(transactionName)),
    );
    return protocol.forward(command, () => suppressErrorsOf(streams)).finally(stop);
  };

  const submit = (command: Command): void => {
    const refusal = state === 'open' && !protocol.lost ? options.whyRefused() : loanIsOver(transactionName);
    if (refusal) {
      process.nextTick(failCommand, command, refusal);
      return;
    }
    const streams = command.onResult ? undefined : streamsOf(command);
    let isForwarded = false;
    options
      .run(command.sql ?? command.statement?.query, () => {
        if (state === 'interrupted') return Promise.reject(loanIsOver(transactionName));
        isForwarded = true;
        return streams ? forwardEvents(command, streams) : protocol.forward(command);
      })
      .catch((error: unknown) => {
        if (isForwarded) return;
        options.onFailure(true);
        if (state === 'interrupted' || protocol.lost) suppressErrorsOf(streams ?? []);
        process.nextTick(failCommand, command, error);
      });
  };

  return {
    native: guardConnection(protocol.native, transactionName, submit),
    interrupt() {
      state = 'interrupted';
      suppressErrorsOf(active);
    },
    fail(error) {
      failure = { error };
      options.onFailure(false);
    },
    end() {
      if (state === 'open') state = 'over';
      return options.finish();
    },
  };
}
