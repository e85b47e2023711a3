import { AsyncResource } from 'node:async_hooks';
import type { ClientBase } from 'pg';
import { refusals } from '../statement/connection-errors';
import type { Client } from './driver';

/** pg's client, without the methods that would take it from the pool. */
export type LentClient = ClientBase;

type Callback = (...values: unknown[]) => unknown;

interface Lender {
  readonly objection: () => Error | undefined;
  readonly submit: (text: unknown, query: () => unknown) => unknown;
}

/**
 * The client, behind a guard. A reference that outlives the loan would otherwise send its statements
 * into whichever transaction has the connection by then.
 */
export function guardClient(
  client: Client,
  transactionName: string | undefined,
  { objection, submit }: Lender,
): LentClient {
  const query = (...args: unknown[]): unknown => {
    // pg calls back in the context of its socket.
    const bound = args.map((arg) => (typeof arg === 'function' ? AsyncResource.bind(arg as Callback) : arg));
    const error = objection();
    if (error) return refuse(error, bound);
    const text = (args[0] as { text?: unknown } | null | undefined)?.text ?? args[0];
    return submit(text, () => (client.query as Callback).apply(client, bound));
  };
  const guarded = refusals(['release', 'end'], transactionName);
  guarded.query = query;

  return new Proxy(client, {
    get: (target, key) => guarded[key] ?? (Reflect.get(target, key) as unknown),
  }) as unknown as LentClient;
}

/** Fails in the style of the call: a callback, a rejection, or a throw for a cursor or stream. */
function refuse(error: Error, args: readonly unknown[]): unknown {
  const config = args[0] as { submit?: unknown; callback?: unknown } | undefined;
  const callback = [...args, config?.callback].find((arg) => typeof arg === 'function');
  if (callback) process.nextTick(callback, error);
  else if (config?.submit) throw error;
  return callback ? undefined : Promise.reject(error);
}
