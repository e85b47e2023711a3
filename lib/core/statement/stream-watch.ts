import { IllegalTransactionStateError } from '../errors';

/** For how many ms a stream may now keep its connection without being read or written. */
export type IdleLimit = () => number;

/** A cursor or stream that has the connection to itself, and moves only as fast as its user does. */
export interface OpenStream {
  /** Any number that changes when data moves. */
  progress(): number;
  /** Whether it is the user's turn, and not the server's. */
  waitsForUser(): boolean;
  /** Lets what waits behind it go ahead with nothing lost, if it can. Returns whether it did. */
  makeWay?(idleFor: number): boolean;
  /** Ends it with an error. */
  giveUp(): void;
}

const INTERVAL = 25;

/** Keeps a stream from holding its connection for ever. Returns a function that stops the watch. */
export function watchStream(stream: OpenStream, idleLimit: IdleLimit): () => void {
  let progress = NaN;
  let idleSince = 0;
  const timer = setInterval(() => {
    const before = progress;
    progress = stream.progress();
    const limit = progress === before && stream.waitsForUser() ? idleLimit() : Infinity;
    if (limit === Infinity || stream.makeWay?.(performance.now() - idleSince)) {
      idleSince = performance.now();
    } else if (performance.now() - idleSince >= limit) {
      clearInterval(timer);
      stream.giveUp();
    }
  }, INTERVAL);
  return () => clearInterval(timer);
}

export function streamStalled(transactionName: string | undefined): Error {
  return new IllegalTransactionStateError(
    'A cursor or stream was left open and idle while other work waited for it, so its work ' +
      'was stopped. Finish or close it first, or use readBatches(), whose handler can run other statements.',
    { transactionName },
  );
}
