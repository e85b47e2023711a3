import { CLEAN_UP_TIMEOUT } from '../../core/timing/deadline';
import { ERRNO, errnoOf, type NativeConnection } from './driver';

type NativeClass = new (pool: null, options: { config: object }) => NativeConnection;

/** Sends KILL QUERY on a connection of its own, with the target's login and TLS settings and no pool slot. */
export function killQuery(target: NativeConnection): Promise<void> {
  return new Promise((resolve, reject) => {
    // The driver writes to a connection's config.
    const config = Object.assign(
      Object.create(Object.getPrototypeOf(target.config) as object) as object,
      target.config,
    );
    const killer = new (target.constructor as NativeClass)(null, { config });
    const fail = (error: Error): void => {
      clearTimeout(timer);
      reject(error);
      killer.destroy();
      killer.stream.destroy();
    };
    const timer = setTimeout(() => fail(new Error('KILL QUERY got no answer.')), CLEAN_UP_TIMEOUT);

    killer.on('error', fail);
    killer.query({ sql: `KILL QUERY ${target.threadId}` }, (error: unknown) => {
      if (error && errnoOf(error) !== ERRNO.noSuchThread) {
        fail(error as Error);
        return;
      }
      clearTimeout(timer);
      // The goodbye keeps an aborted connection out of the server's log. Nobody waits for it to hang up.
      killer._realEnd?.();
      killer.stream.end(() => killer.stream.destroy());
      resolve();
    });
  });
}
