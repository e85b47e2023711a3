/** The standard SQL that the adapters share. Nothing in it comes from a user. */
import type { Isolation } from '../../core/options/options';

export const SQL_ISOLATIONS: readonly Isolation[] = Object.freeze([
  'READ_UNCOMMITTED',
  'READ_COMMITTED',
  'REPEATABLE_READ',
  'SERIALIZABLE',
]);

export type SavepointAction = 'create' | 'release' | 'rollback';

export function savepointCommands(action: SavepointAction, name: string): string[] {
  if (action === 'create') return [`SAVEPOINT ${name}`];
  const release = `RELEASE SAVEPOINT ${name}`;
  return action === 'release' ? [release] : [`ROLLBACK TO SAVEPOINT ${name}`, release];
}

export function isolationClause(isolation: Isolation): string {
  return `ISOLATION LEVEL ${isolation.replace('_', ' ')}`;
}

let cursors = 0;

export function nextCursorName(): string {
  return `rxtx_cursor_${++cursors}`;
}
