import { AsyncResource } from 'node:async_hooks';
import type { ClientBase } from 'pg';
import { refusals } from '../../core/statement/connection-errors';
import { callbackIn } from '../sql/driver-callback';
import { withOverrides } from '../sql/loan';
import { CursorExchange } from './cursor-exchange';
import { cursorOf } from './cursor-proxy';
import type { Client, Submittable } from './driver';
import { bindToCaller, isSubmittable } from './submittables';

/** pg's client, without the methods that would take it from the pool. */
export type LentClient = ClientBase;

type Callback = (...values: unknown[]) => unknown;

/** What the adapter needs to know of a statement that a user hands to pg. */
export interface Submission {
  readonly text: unknown;
  readonly values: unknown;
  readonly submittable?: Submittable;
}

interface GuardCallbacks {
  readonly whyRefused: () => Error | undefined;
  readonly submit: (submission: Submission, query: () => unknown) => unknown;
  readonly openCursor: (submitted: Submittable) => void;
}

/**
 * The client, behind a guard. A reference that outlives the loan would otherwise send its statements
 * into whichever transaction has the connection by then.
 */
export function guardClient(
  client: Client,
  transactionName: string | undefined,
  { whyRefused, submit, openCursor }: GuardCallbacks,
): LentClient {
  const hand = (submission: Submission, args: unknown[]): unknown =>
    submit(submission, () => (client.query as Callback).apply(client, args));

  const query = (...args: unknown[]): unknown => {
    const [given, ...rest] = args;
    const config = given as Partial<Submittable> | null | undefined;
    // pg calls back in the context of its socket.
    const callback = callbackIn([...rest, config?.callback]);
    const error = whyRefused();
    if (error) return refuse(error, given, callback);

    if (!isSubmittable(given)) {
      const values = typeof rest[0] === 'function' ? undefined : rest[0];
      const submission = { text: config?.text ?? given, values: values ?? config?.values };
      return hand(submission, callback ? [given, values, AsyncResource.bind(callback)] : args);
    }
    if (!(given instanceof CursorExchange)) bindToCaller(given, rest);
    if (cursorOf(given)) openCursor(given);
    else hand({ text: given.text, values: config?.values, submittable: given }, [given]);
    return given;
  };
  const guarded = refusals(['release', 'end'], transactionName);
  guarded.query = query;

  return withOverrides(client, guarded) as unknown as LentClient;
}

/** Fails in the style of the call: a callback, a rejection, or a throw for a cursor or stream. */
function refuse(error: Error, given: unknown, callback: Callback | undefined): unknown {
  if (isSubmittable(given) && (!callback || given instanceof CursorExchange || 'pipe' in given)) throw error;
  if (callback) process.nextTick(callback, error);
  return callback ? undefined : Promise.reject(error);
}
