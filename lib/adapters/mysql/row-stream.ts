import type { Readable } from 'node:stream';
import { type IdleLimit, watchStream } from '../../core/statement/stream-watch';
import { suppressUnhandledError } from '../sql/loan';
import type { Command, NativeConnection } from './driver';

/** How many bytes of a result may be read into memory, so that work which waits behind its stream can go on. */
const MAX_READ_AHEAD = 16 * 2 ** 20;

/**
 * Watches a command that gives its rows as events, whose reader holds them back by pausing the connection.
 * Returns a function that ends the watch.
 */
export function watchRows(
  native: NativeConnection,
  readers: readonly Readable[],
  idleLimit: IdleLimit,
  giveUp: () => void,
): () => void {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- they are put back on the same object
  const { pause, resume } = native;
  let isPaused = false;
  let pauses = 0;
  /** The socket's count of bytes up to which pauses are ignored. */
  let readAheadEnd: number | undefined;
  const isReadingAhead = (): boolean => native.stream.bytesRead < (readAheadEnd ?? 0);

  native.pause = () => {
    if (isReadingAhead()) return;
    isPaused = true;
    pauses++;
    pause.call(native);
  };
  native.resume = () => {
    isPaused = false;
    resume.call(native);
  };
  const stop = watchStream(
    {
      progress: () => pauses,
      waitsForUser: () => isPaused,
      makeWay() {
        // Only a stream keeps the rows that its reader is not ready for. A listener would get them all at once.
        if (readers.length === 0 || readAheadEnd !== undefined) return false;
        readAheadEnd = native.stream.bytesRead + MAX_READ_AHEAD;
        native.resume();
        return true;
      },
      giveUp,
    },
    idleLimit,
  );
  return () => {
    stop();
    Object.assign(native, { pause, resume });
    // The reader may have paused at the last row, and the next statement needs the connection.
    if (isPaused) process.nextTick(() => native.resume());
  };
}

const streams = new WeakMap<Command, Readable[]>();

/** The streams that read a command's rows. Streams that are made later are added to the same array. */
export function streamsOf(command: Command): Readable[] {
  const known = streams.get(command);
  if (known) return known;
  const made: Readable[] = [];
  const make = command.stream?.bind(command);
  if (make) command.stream = (options) => made[made.push(make(options)) - 1] as Readable;
  streams.set(command, made);
  return made;
}

/** Keeps these streams from ending the process when the adapter fails them. */
export function suppressErrorsOf(readers: readonly Readable[]): void {
  for (const stream of readers) suppressUnhandledError(stream);
}
