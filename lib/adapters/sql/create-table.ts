import type { SqlDialect } from './sql-dialects';
import type { Ask } from './autocommit-connection';

/**
 * Runs `ddl` unless the table is there with `columns`. It looks first, since even IF NOT EXISTS takes the right to
 * create tables. `refused` makes the error for a missing right or schema.
 */
export async function createUnlessThere(
  ask: Ask,
  dialect: SqlDialect<string>,
  { name, columns, ddl }: { name: string; columns: string; ddl: string },
  refused: (cause: unknown) => Error,
): Promise<void> {
  const isThere = (): Promise<boolean> =>
    ask(`SELECT ${columns} FROM ${name} WHERE false`).then(
      () => true,
      (error: unknown) => {
        if (dialect.meaningOf(error) === 'no such table') return false;
        throw error;
      },
    );
  if (await isThere()) return;
  try {
    await ask(ddl);
  } catch (error) {
    // Another instance may have been quicker.
    if (await isThere()) return;
    const meaning = dialect.meaningOf(error);
    throw meaning === 'not allowed' || meaning === 'no such table' ? refused(error) : error;
  }
}
