import type { TransactionDefinition } from '../../core/adapter/adapter';
import { isolationClause, type SavepointAction, savepointCommands } from '../sql/commands';
import { command, WITNESS } from './messages';

/** A command that waits to travel with the next statement. */
export interface Rider {
  readonly bytes: Buffer;
  /** The savepoint that it creates. */
  readonly creates?: string;
}

export const ROLLBACK: Rider = { bytes: command('ROLLBACK') };

/** There are twenty of them at most. */
const begins = new Map<string, Rider>();

export function beginCommand({ isolation, readOnly }: TransactionDefinition): string {
  return `BEGIN${isolation ? ` ${isolationClause(isolation)}` : ''}${readOnly ? ' READ ONLY' : ''}`;
}

export function beginRider(sql: string, hasWitness: boolean): Rider {
  const key = hasWitness ? `${sql};` : sql;
  let rider = begins.get(key);
  if (!rider) begins.set(key, (rider = { bytes: command(sql, hasWitness ? WITNESS : '') }));
  return rider;
}

/** Notes a savepoint command in `riders`. Returns false for a rollback that the server must hear of now. */
export function addSavepoint(riders: Rider[], action: SavepointAction, name: string): boolean {
  const unsent = riders.findIndex(({ creates }) => creates === name);
  if (unsent >= 0 || action === 'rollback') {
    // What was noted after the savepoint's creation goes with it.
    riders.length = Math.max(unsent, 0);
    return unsent >= 0;
  }
  const bytes = command(savepointCommands(action, name).join());
  riders.push(action === 'create' ? { bytes, creates: name } : { bytes });
  return true;
}
