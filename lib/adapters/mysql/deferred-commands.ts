import type { FieldPacket, QueryOptions } from 'mysql2';
import type { Reply, ProtocolHandler } from './protocol-handler';

/**
 * Sends the deferred commands and a plain statement as one text, on a connection that allows multiple
 * statements. The server stops at the first that fails, which it would not do between two requests. The
 * result is that of the statement alone.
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
    // If the driver refused a value and sent nothing, the next statement still needs the deferred commands,
    // so they are sent now.
    if (answered === 0 && !('sql' in failed) && !protocol.lost)
      await protocol.ask(deferred.join('; ')).catch(protocol.lose);
    else if (answered < deferred.length) protocol.lose(error);
    throw error;
  }
}
