import type { FieldPacket, QueryOptions } from 'mysql2';
import type { Reply, ProtocolHandler } from './protocol-handler';

/**
 * Sends `riders` and a plain statement as one text, on a connection that allows several. The server stops
 * at the first that fails, which it would not do between two requests. The outcome is the statement's own.
 */
export async function sendWithDeferred<T>(
  protocol: ProtocolHandler,
  deferred: string[],
  options: QueryOptions,
): Promise<Reply<T>> {
  const prefix = `${deferred.join('; ')}; `;
  let answered = 0;
  try {
    const [results, fields] = await protocol.send<T[]>(
      'query',
      { ...options, sql: prefix + options.sql },
      () => answered++,
    );
    return [
      results[deferred.length] as T,
      (fields as unknown as FieldPacket[][])[deferred.length] as FieldPacket[],
    ];
  } catch (error) {
    const failed = Object(error) as { sql?: unknown };
    if (typeof failed.sql === 'string') failed.sql = failed.sql.replace(prefix, '');
    // The driver refused a value and sent nothing, so the riders must wait for the next statement.
    if (answered === 0 && !('sql' in failed) && !protocol.lost)
      await protocol.ask(deferred.join('; ')).catch(protocol.lose);
    else if (answered < deferred.length) protocol.lose(error);
    throw error;
  }
}
