import { classification, type ErrorClassification, type Fields, fieldsOf, textOf } from './classification';
import { classifyMysql } from './mysql-errors';
import { classifyPostgresql } from './postgresql-errors';

const UNREACHABLE: unknown[] = ['ConnectionClosed', 'DatabaseNotReachable', 'SocketTimeout'];

/** A Prisma that has not joined drops the driver's error. This reads what its driver adapter copied from that. */
export function classifyPrisma(error: Fields): ErrorClassification | undefined {
  const { name, cause } = fieldsOf(fieldsOf(error.meta).driverAdapterError ?? error);
  if (name !== 'DriverAdapterError') return undefined;
  const { kind, originalCode, originalMessage: message, state, constraint, table, column } = fieldsOf(cause);
  if (UNREACHABLE.includes(kind)) return classification('connection-lost');
  // A SQLSTATE has five characters, and MySQL's numbers have four.
  return textOf(originalCode).length === 5
    ? classifyPostgresql({
        code: originalCode,
        message,
        constraint: fieldsOf(constraint).index,
        table,
        column,
      })
    : classifyMysql({ errno: Number(originalCode), sqlState: state, message });
}
