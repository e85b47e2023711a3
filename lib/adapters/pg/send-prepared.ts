import type { QueryResult } from 'pg';
import { ROLLBACK } from './deferred-commands';
import type { PreparedStatements } from './prepared-statements';
import type { ProtocolHandler } from './protocol-handler';
import type { Statement } from './query-config';

/**
 * Sends a statement under a name. If it turns out to be stale, it is prepared afresh, and sent again unless
 * other work would be lost by that.
 */
export function sendPrepared(
  protocol: ProtocolHandler,
  statements: PreparedStatements,
  statement: Statement,
  isBeginDeferred: boolean,
  pipelineDepth: number,
): Promise<QueryResult> {
  const { isInTransaction } = protocol.watch;
  const isFirst = !isInTransaction || isBeginDeferred;
  const { text } = statement;
  const prepared = statements.find(text, !isInTransaction || (isFirst && pipelineDepth === 1));
  if (!prepared) return protocol.send(statement);

  const wasOnServer = statements.isOnServer(prepared.name);
  const { deferred, submitted } = protocol;
  return protocol.send(statement, prepared, (error) => {
    const isAlone = isFirst && protocol.submitted === submitted + 1;
    if (!statements.noteRefusal(text, error, wasOnServer) || !isAlone) return undefined;
    if (isInTransaction) protocol.deferred = [ROLLBACK, ...deferred];
    protocol.watch.trouble = undefined;
    return protocol.send(statement, statements.find(text, true));
  });
}
