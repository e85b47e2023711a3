import type { SqlDialect } from './sql-dialects';
import type { Ask } from './ask';

/**
 * Runs `ddl` unless the table exists with `columns`. It looks first, because even CREATE TABLE IF NOT EXISTS needs the
 * privilege to create tables. `refused` makes the error for a missing privilege or schema.
 */
export async function createTableIfMissing(
  ask: Ask,
  dialect: SqlDialect,
  { name, columns, ddl }: { name: string; columns: string; ddl: string },
  refused: (cause: unknown) => Error,
): Promise<void> {
  const exists = (): Promise<boolean> =>
    ask(`SELECT ${columns} FROM ${name} WHERE false`).then(
      () => true,
      (error: unknown) => {
        if (dialect.errorKindOf(error) === 'no such table') return false;
        throw error;
      },
    );
  if (await exists()) return;
  try {
    await ask(ddl);
  } catch (error) {
    // Another instance may have created the table meanwhile.
    if (await exists()) return;
    const kind = dialect.errorKindOf(error);
    throw kind === 'not allowed' || kind === 'no such table' ? refused(error) : error;
  }
}
