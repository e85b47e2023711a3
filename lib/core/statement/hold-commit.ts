import { noop } from 'rxjs';
import type { TransactionAdapter } from '../adapter/adapter';
import { acquireTimeoutOf } from '../adapter/adapter-options';
import { joiningAdapter } from '../connection/router';
import type { Context } from '../context/context';
import { CLEAN_UP_TIMEOUT } from '../timing/deadline';
import { activeTransactionIn } from '../transaction/active-transaction';
import { type OpenStream, streamStalled, watchStream } from './stream-watch';

/** A cursor that lets other statements run between its fetches. */
export interface OpenCursor extends Pick<OpenStream, 'progress' | 'waitsForUser'> {
  readonly finished: Promise<void>;
  fail(error: unknown): void;
}

/**
 * Keeps the transaction of `context` from committing until `cursor` is finished, since its statement runs only as far
 * as it is read. If the cursor stays idle while the commit waits, the transaction rolls back.
 */
export function holdCommit(adapter: TransactionAdapter, context: Context, cursor: OpenCursor): void {
  const scope = activeTransactionIn(context, joiningAdapter(adapter, context))?.scope;
  if (!scope) return;
  const limit = Math.min(acquireTimeoutOf(adapter), CLEAN_UP_TIMEOUT);
  let stopWatching = noop;
  const work = {
    // Only a commit asks for this.
    get runningCallback(): Promise<void> | undefined {
      stopWatching();
      if (scope.effectiveScope.wantsRollback) return undefined;
      stopWatching = watchStream(
        {
          progress: () => cursor.progress(),
          waitsForUser: () => cursor.waitsForUser(),
          giveUp: () => scope.effectiveScope.abort(streamStalled(scope.name)),
        },
        () => limit,
      );
      return dismissed;
    },
    terminate(closed: () => Error): undefined {
      queueMicrotask(() => cursor.fail(closed()));
    },
  };
  const dismissed = cursor.finished.then(() => {
    stopWatching();
    scope.removeTask(work);
  });
  scope.addTask(work);
}
