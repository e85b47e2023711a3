import { AsyncResource } from 'node:async_hooks';
import { refusals } from '../../core/statement/connection-errors';
import { withOverrides } from '../sql/loan';
import type { Callback, Command, NativeConnection } from './driver';

const REFUSED = ['release', 'end', 'destroy', 'close', 'changeUser', 'reset'];

/**
 * The connection, with its commands going to `submit`. Every method of the driver that sends something,
 * in either style, ends in `addCommand`. A reference that outlives the loan would otherwise send its
 * statements into whichever transaction has the connection by then.
 */
export function guardConnection(
  native: NativeConnection,
  transactionName: string | undefined,
  submit: (command: Command) => void,
): NativeConnection {
  const guarded = refusals(REFUSED, transactionName);
  const guard = withOverrides(native, guarded);

  guarded.addCommand = (command: Command): Command => {
    // mysql2 calls back in the context of its socket.
    if (command.onResult) command.onResult = AsyncResource.bind(command.onResult);
    else command.emit = AsyncResource.bind(command.emit.bind(command));
    submit(command);
    return command;
  };
  // A prepared statement sends its commands to the connection that it remembers.
  guarded.prepare = (options: unknown, callback?: Callback): Command =>
    native.prepare.call(guard, options, (error, statement) =>
      callback?.(error, statement && Object.create(statement, { _connection: { value: guard } })),
    );
  // Some methods of the promise style call the driver's prototype directly, and would bypass the guard.
  guarded.promise = (implementation?: unknown): unknown =>
    Object.assign(native.promise.call(guard, implementation) as object, refusals(REFUSED, transactionName));
  return guard;
}
