import { markAs } from '../../core/classification/classification';
import { IllegalTransactionStateError } from '../../core/errors';
import { tokensAt } from '../sql/lexer';
import type { Enqueue, SavepointRules } from '../stand-in/request';
import type { MysqlConnection } from './mysql-connection';
import { MYSQL_SYNTAX } from './syntax';

const WRITES = /^(?:insert|update|delete|replace|load|create|alter|drop|rename|truncate)$/;

/**
 * The server cannot make part of a transaction read-only. So a write is refused by its first word, and one that hides
 * in a function or a procedure is found by the session's counters before the savepoint is kept.
 */
export function savepointRules(enqueue: Enqueue<MysqlConnection>, isReadOnly: boolean): SavepointRules {
  let before: string | undefined;
  if (isReadOnly) enqueue(async (connection) => (before = await connection.countWrites()));
  return {
    admit(sql) {
      if (isReadOnly && WRITES.test(tokensAt(sql, 0, MYSQL_SYNTAX, 1)[0]?.text ?? ''))
        throw refusal('was not sent');
    },
    beforeCommit() {
      if (!isReadOnly) return;
      enqueue(async (connection) => {
        if ((await connection.countWrites()) !== before) throw refusal('was rolled back');
      });
    },
  };
}

function refusal(fate: string): Error {
  return markAs(
    'read-only',
    new IllegalTransactionStateError(
      `A write in a READ ONLY transaction ${fate}. Begin it without READ ONLY.`,
    ),
  );
}
