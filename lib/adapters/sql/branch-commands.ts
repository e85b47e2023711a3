/** What the SQL adapters share of their part in two-phase commit. */
import type { PrepareReply, Xid } from '../../core/adapter/two-phase';
import { invalid } from '../../core/options/checks';
import type { SqlConnection } from './sql-connection';

/** Puts the parts of a branch's name into SQL strings, with `separator` between them. */
export function quoteXid({ gtrid, bqual }: Xid, separator: ':' | "','"): string {
  return `'${plain(gtrid, 'gtrid')}${separator}${plain(bqual, 'bqual')}'`;
}

/** Returns `text` if no character in it means anything inside an SQL string. */
export function plain(text: string, label: string): string {
  if (/^[\w.:-]+$/.test(text)) return text;
  throw invalid(`${label} of a branch`, text, 'letters, digits, dots, dashes, underscores and colons');
}

/** Sends `command` in place of COMMIT, so that the connection tells a refusal from a lost answer as it does there. */
export async function prepareWith(connection: SqlConnection, command: string): Promise<PrepareReply> {
  const reply = await connection.commit(command);
  return reply.outcome === 'committed'
    ? { outcome: 'prepared' }
    : { outcome: 'rolled-back', error: reply.error };
}
