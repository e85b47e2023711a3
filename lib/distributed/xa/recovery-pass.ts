import type { DecisionLog } from './decision-log';
import type { Resource } from './dialect';
import type { PrimaryConnections } from './primary-connections';
import type { MutableReport } from './recovery-report';

/** What a pass works on. */
export interface RecoverySettings {
  readonly name: string;
  readonly resources: readonly Resource[];
  readonly log: DecisionLog;
  readonly recoverAfter: number;
}

/** What the steps of one pass share. */
export interface RecoveryPass extends RecoverySettings {
  readonly primaries: PrimaryConnections;
  /** The keys of the resources whose servers are said to have all that their predecessors committed. */
  readonly failedOver: readonly string[];
  readonly report: MutableReport;
}
