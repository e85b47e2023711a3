import { causesOf } from '../errors';
import { classification, type ErrorClassification, type Fields, fieldsOf, markOf } from './classification';
import { isLostConnection } from './lost-connections';
import { classifyMongodb, isMongodbError } from './mongodb-errors';
import { classifyMysql, isMysqlError } from './mysql-errors';
import { classifyPostgresql, isPostgresqlError } from './postgresql-errors';
import { classifyPrisma } from './prisma-errors';

/**
 * Says what kind of database error this is or wraps, whatever the driver or ORM, or gives `undefined`. It never throws.
 * The kind is the cause and not the outcome: a `CommitOutcomeUnknownError` is usually `'connection-lost'`.
 */
export function classifyError(error: unknown): ErrorClassification | undefined {
  const causes = causesOf(error).map(fieldsOf);
  // The driver's own error has more names than Prisma's copy of it.
  return firstOf(causes, classifyDriverError) ?? firstOf(causes, classifyPrisma);
}

function classifyDriverError(error: Fields): ErrorClassification | undefined {
  const marked = markOf(error);
  if (marked) return classification(marked);
  // A server's message may quote a user's value, so it is never compared with the drivers' own messages.
  if (isPostgresqlError(error)) return classifyPostgresql(error);
  if (isMysqlError(error)) return classifyMysql(error);
  if (isMongodbError(error)) return classifyMongodb(error);
  return isLostConnection(error) ? classification('connection-lost') : undefined;
}

function firstOf(
  causes: readonly Fields[],
  classify: (error: Fields) => ErrorClassification | undefined,
): ErrorClassification | undefined {
  for (const cause of causes) {
    try {
      const found = classify(cause);
      if (found) return found;
    } catch {
      // Anything can be thrown, also an object whose getters throw.
    }
  }
  return undefined;
}
