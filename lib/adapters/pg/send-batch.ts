import { noop } from 'rxjs';
import type { BatchReply } from '../../core/adapter/batch-connection';
import { markBatchIndex } from '../../core/statement/batch-index';
import { BatchExchange } from './batch-exchange';
import { mayBeNamed, planBatch, type PlannedStatement } from './batch-plan';
import type { ClientInterceptor } from './client-interceptor';
import { type DeferredCommand, ROLLBACK } from './deferred-commands';
import { type Client, isRefusal } from './driver';
import type { ProtocolHandler } from './protocol-handler';
import type { Statement } from './query-config';
import type { QueryInternals } from './query-internals';

const FAIL = "SELECT 'the client could not decode a row of a batch'::integer";

/** A batch, and the connection that it is for. */
export interface BatchRequest {
  readonly client: Client;
  readonly interceptor: ClientInterceptor;
  readonly protocol: ProtocolHandler;
  readonly internals: QueryInternals;
  readonly statements: readonly Statement[];
  readonly prepare: boolean;
  readonly commits: boolean;
  /** The batch is the transaction's first work, so it can be undone and sent again with nothing lost. */
  readonly canRestart: boolean;
}

/** What was known when an exchange failed. */
interface FailedExchange {
  readonly exchange: BatchExchange;
  readonly error: Error;
  /** The failing statement had yet to start running. */
  readonly isBeforeRun: boolean;
  readonly wasBehindOthers: boolean;
  /** The commands that went in front of it. */
  readonly deferred: readonly DeferredCommand[];
}

/**
 * Sends a batch in one exchange. Without `commits`, `'committed'` only means that every statement ran. It rejects
 * if what became of the batch is unknown.
 */
export function sendBatch(request: BatchRequest): Promise<BatchReply> {
  const { protocol } = request;
  if (protocol.waitingToSendAlone) return protocol.waitingToSendAlone.then(() => sendBatch(request));
  return new Promise((resolve) => {
    const { deferred, isIdle } = protocol;
    let exchange: BatchExchange;
    let hasEnded = false;
    const onEnd = (error: Error | null): void => {
      // After pg's query_timeout, it calls back a second time.
      if (hasEnded) return;
      hasEnded = true;
      const isBeforeRun = protocol.bound <= exchange.results.length;
      resolve(
        error
          ? recover(request, { exchange, error, isBeforeRun, wasBehindOthers: !isIdle, deferred })
          : replyTo(request, exchange),
      );
    };
    try {
      exchange = new BatchExchange(
        request.internals,
        plan(request),
        request.commits ? protocol.watch : undefined,
        onEnd,
      );
      // Once released, the client may be another transaction's.
      if (protocol.lost) throw protocol.lost.error;
    } catch (error) {
      resolve({ outcome: 'failed', error });
      return;
    }
    for (const { text, values } of request.statements) protocol.session.onUserStatement(text, values);
    protocol.submitExchange(exchange.query);
  });
}

/** What a batch that was sent without COMMIT gives its subscriber. */
export function resultsOf(reply: BatchReply, protocol: ProtocolHandler): unknown[] | Promise<never> {
  if (reply.outcome !== 'committed') throw reply.error;
  return reply.unreadable ? failTransaction(protocol, reply.unreadable.error) : reply.results;
}

/**
 * The server has run the statements behind a row that could not be decoded. It is made to fail the transaction, as
 * after any other failure in a batch, so that catching `error` cannot commit them and a savepoint can undo them.
 */
async function failTransaction(protocol: ProtocolHandler, error: unknown): Promise<never> {
  await protocol.send({ text: FAIL }).catch(noop);
  const { watch } = protocol;
  if (watch.trouble?.kind === 'failed') watch.trouble = { kind: 'failed', cause: error };
  else protocol.lose(error);
  throw error;
}

/** For a version of pg whose queries cannot be joined in one exchange. */
export async function sendOneByOne(
  statements: readonly Statement[],
  send: (statement: Statement) => Promise<unknown>,
): Promise<unknown[]> {
  const results: unknown[] = [];
  try {
    for (const statement of statements) results.push(await send(statement));
  } catch (error) {
    throw markBatchIndex(error, results.length);
  }
  return results;
}

function plan({
  client,
  interceptor,
  internals,
  statements,
  prepare,
  canRestart,
}: BatchRequest): PlannedStatement[] {
  const texts = prepare ? statements.filter(mayBeNamed).map(({ text }) => text) : undefined;
  const prepared = texts && interceptor.statements.findAll(texts, canRestart);
  return planBatch(statements, prepared, internals, client.connection);
}

function replyTo({ commits, protocol }: BatchRequest, exchange: BatchExchange): BatchReply | Promise<never> {
  const { results, unreadable, commitTag } = exchange;
  if (commits && commitTag !== 'COMMIT') return { outcome: 'rolled-back' };
  // A cancel request has ended COMMIT's wait for a synchronous standby, so a failover could still lose the writes.
  if (commits && protocol.watch.cancelledWait) return Promise.reject(protocol.watch.cancelledWait);
  return { outcome: 'committed', results, unreadable };
}

async function recover(request: BatchRequest, failed: FailedExchange): Promise<BatchReply> {
  const { client, interceptor, protocol, commits } = request;
  const { exchange, error } = failed;
  const index = exchange.results.length;
  const statement = exchange.statements[index];
  exchange.withdrawNames(client.connection);
  if (statement && error === protocol.watch.serverError) markBatchIndex(error, index);
  await protocol.recover(error, false);

  if (exchange.commitTag !== undefined) return replyTo(request, exchange);
  if (protocol.lost) {
    const cause = protocol.lost.error;
    // A pooler that gives up on its server sends a FATAL error of its own, which says nothing of the batch.
    if (statement && isRefusal(cause) && cause.severity === 'ERROR')
      return { outcome: 'failed', error: cause };
    throw cause;
  }
  if (commits && interceptor.status === 'I') {
    if (statement || !isRefusal(error)) throw error;
    return { outcome: 'rolled-back', error };
  }
  if (commits && interceptor.status !== 'E') throw error;
  // A cancel request can strike between the last statement and COMMIT.
  if (commits) protocol.watch.isInTransaction = true;

  const isStale =
    failed.isBeforeRun &&
    statement?.wasOnServer &&
    interceptor.statements.noteRefusal(statement.source.text, error, true);
  if (!isStale || !request.canRestart)
    return { outcome: 'failed', error: protocol.firstCauseOf(error, failed.wasBehindOthers) };
  protocol.deferred = [ROLLBACK, ...failed.deferred];
  protocol.watch.trouble = undefined;
  return sendBatch({ ...request, canRestart: false });
}
