import type { TransactionAdapter } from '../../core/adapter/adapter';
import type { TwoPhaseConnection, TwoPhaseParticipant } from '../../core/adapter/two-phase';
import { fingerprint } from './ids';

/** One database or broker of an `XaAdapter`. */
export interface Resource {
  readonly key: string;
  readonly adapter: TransactionAdapter<TwoPhaseConnection>;
  readonly twoPhase: TwoPhaseParticipant;
}

/** How many ms recovery lets a coordinator go on by itself, before it closes that coordinator's connection. */
export const COORDINATOR_GRACE = 1_000;

/** The connection's database, as a branch's id names it. */
export function databaseOf({ twoPhase }: Resource, connection: TwoPhaseConnection): string {
  return twoPhase.databaseOf ? fingerprint(twoPhase.databaseOf(connection)) : '-';
}
