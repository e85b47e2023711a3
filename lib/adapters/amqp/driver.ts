/** What is known of amqplib beyond its documentation. It has no API for transactions, but can send any method. */
import type { Channel, ChannelModel, Message } from 'amqplib';
import { invalid } from '../../core/options/checks';

/** A connection of amqplib's promise API, with or without `recovery`. */
export type AmqpConnection = Pick<ChannelModel, 'createChannel' | 'createConfirmChannel'>;

interface RpcChannel {
  rpc(method: number, fields: object, reply: number): Promise<unknown>;
}

const BASIC_CLASS = 60;
const TX_CLASS = 90;
const TX_METHODS = { select: 10, commit: 20, rollback: 30 };
const ACCESS_REFUSED = 403;
const NOT_FOUND = 404;
const PRECONDITION_FAILED = 406;

/** Sends a method of the class `tx`, and waits for its reply, whose number is the next. */
export function sendTx(channel: Channel, method: keyof typeof TX_METHODS): Promise<unknown> {
  const id = (TX_CLASS << 16) + TX_METHODS[method];
  return (channel as unknown as RpcChannel).rpc(id, {}, id + 1);
}

/**
 * The `frame_max` of the channel's connection. If a release of amqplib does not show it, only the broker checks sizes.
 */
export function frameMaxOf(channel: Channel): number {
  const { frameMax } = Object(channel.connection) as { frameMax?: unknown };
  return typeof frameMax === 'number' && frameMax > 0 ? frameMax : Infinity;
}

export function checkConnection(value: unknown, caller: string): void {
  const connection = value as Partial<AmqpConnection> | null | undefined;
  // The callback API's connections have the same methods.
  if (
    typeof connection?.createConfirmChannel === 'function' &&
    !connection.constructor.name.includes('Callback')
  )
    return;
  throw invalid(`first argument of ${caller}`, value, "what connect() from 'amqplib' resolves with");
}

/** The fields of the `channel.close` with which the broker answered, if that is what `error` is. */
function closeOf(error: unknown): { readonly code?: unknown; readonly classId?: unknown } {
  return typeof error === 'object' && error !== null && 'classId' in error ? error : {};
}

export const isRefusal = (error: unknown): boolean => closeOf(error).code !== undefined;

export const isAccessRefused = (error: unknown): boolean => closeOf(error).code === ACCESS_REFUSED;

/** The broker also says so of a queue that it knows and cannot reach, as when the queue's node is down. */
export const isNotFound = (error: unknown): boolean => closeOf(error).code === NOT_FOUND;

/** Whether the broker would refuse again. "Not found" passes if it is about a queue that is only out of reach. */
export function isLastingRefusal(error: unknown): boolean {
  return isNotFound(error) ? (error as Error).message.includes('NOT_FOUND - no queue') : isRefusal(error);
}

/** Whether a request failed because its connection is closed, and is not one that recovers by itself. */
export function isConnectionOver(error: unknown): boolean {
  return error instanceof Error && error.message.startsWith('Connection closed');
}

/** A stream puts this header on each delivery. A publisher may also have passed it on. */
export function isFromStream({ properties }: Message): boolean {
  return properties.headers?.['x-stream-offset'] !== undefined;
}

/** The broker closed the channel at a publish or an acknowledgement, and ignored all that came after it. */
export const isRefusalBeforeCommit = (error: unknown): boolean => closeOf(error).classId === BASIC_CLASS;

/** RabbitMQ's "partial tx completion": a queue refused its message, and the rest was applied. */
export function isPartialCompletion(error: unknown): boolean {
  const { code, classId } = closeOf(error);
  return code === PRECONDITION_FAILED && classId === TX_CLASS;
}
