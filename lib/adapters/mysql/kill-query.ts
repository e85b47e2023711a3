import { CLEAN_UP_TIMEOUT } from '../../core/timing/deadline';
import { ERRNO, errnoOf, type NativeConnection } from './driver';

type NativeClass = new (pool: null, options: { config: object }) => NativeConnection;

/** Sends KILL QUERY on a connection of its own, with the target's login and TLS settings and no pool slot. */
export function killQuery(target: NativeConnection): Promise<void> {
  return new Promise((resolve, reject) => {
    // The config is copied because the driver writes to it. Its password is not enumerable once Knex has had it.
    const config = Object.create(
      Object.getPrototypeOf(target.config) as object,
      Object.getOwnPropertyDescriptors(target.config),
    ) as object;
    const killer = new (target.constructor as unknown as NativeClass)(null, { config });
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
      // Sending COM_QUIT keeps an aborted connection out of the server's log. Nothing waits for the server to
      // close the socket.
      killer._realEnd?.();
      killer.stream.end(() => killer.stream.destroy());
      resolve();
    });
  });
}
