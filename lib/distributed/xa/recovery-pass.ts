import type { DecisionLog } from './decision-log';
import type { Resource } from './resource';
import type { PrimaryConnections } from './primary-connections';
import type { MutableReport } from './recovery-report';

/** The settings of an `XaAdapter` that recovery and `setup()` need. */
export interface RecoverySettings {
  readonly name: string;
  readonly resources: readonly Resource[];
  readonly log: DecisionLog;
  readonly recoverAfter: number;
}

/** What the steps of one piece of work share, be it a pass or an operator's call. */
export interface RecoveryContext extends RecoverySettings {
  readonly primaries: PrimaryConnections;
}

/** What the steps of one pass share. */
export interface RecoveryPass extends RecoveryContext {
  /** The keys of the resources whose new servers have every commit of the old ones, by the user's word. */
  readonly failedOver: readonly string[];
  readonly report: MutableReport;
}
