import type { TransactionDefinition } from '../../core/adapter/adapter';
import { isolationClause, type SavepointAction, savepointCommands } from '../sql/commands';
import { command, BEGIN_PORTAL } from './messages';

/** A BEGIN or savepoint command that is sent in front of the next statement, which saves a round trip. */
export interface DeferredCommand {
  readonly bytes: Buffer;
  /** The savepoint that it creates. */
  readonly creates?: string;
}

export const ROLLBACK: DeferredCommand = { bytes: command('ROLLBACK') };

/** The encoded BEGIN commands. There are at most twenty different ones. */
const begins = new Map<string, DeferredCommand>();

export function beginCommand({ isolation, readOnly }: TransactionDefinition): string {
  return `BEGIN${isolation ? ` ${isolationClause(isolation)}` : ''}${readOnly ? ' READ ONLY' : ''}`;
}

export function deferredBegin(sql: string, hasBeginPortal: boolean): DeferredCommand {
  const key = hasBeginPortal ? `${sql};` : sql;
  let deferred = begins.get(key);
  if (!deferred) begins.set(key, (deferred = { bytes: command(sql, hasBeginPortal ? BEGIN_PORTAL : '') }));
  return deferred;
}

/** Adds a savepoint command to `deferred`. Returns false for a rollback that must be sent now. */
export function deferSavepoint(deferred: DeferredCommand[], action: SavepointAction, name: string): boolean {
  const unsent = deferred.findIndex(({ creates }) => creates === name);
  if (unsent >= 0 || action === 'rollback') {
    // The commands that were deferred after the savepoint's creation are dropped with it.
    deferred.length = Math.max(unsent, 0);
    return unsent >= 0;
  }
  const bytes = command(savepointCommands(action, name).join());
  deferred.push(action === 'create' ? { bytes, creates: name } : { bytes });
  return true;
}
