import type { Totals, WorkloadId } from '../workloads/catalogue.js';

/** What the harness needs from each kind of database. */
export interface Database<Own extends Connection = Connection> {
  readonly title: string;
  /** Why it cannot run on this machine, if it cannot. */
  readonly isMissing: string | undefined;
  /** Whether a timed run leaves it out unless `--database` names it. */
  readonly isOnRequest?: boolean;
  readonly settings: readonly string[];
  readonly accounts: number;
  readonly workloads: readonly WorkloadId[];
  start(): Promise<Server>;
  connect(url: string): Promise<Own>;
  createLedger(connection: Own): Promise<Ledger>;
}

export interface SqlDatabase<Own extends Connection = Connection> extends Database<Own> {
  /** `overrides` take precedence over its `settings`. */
  start(...overrides: string[]): Promise<Server>;
}

export interface Server {
  readonly url: string;
  stop(): Promise<unknown>;
}

/** The harness's own connection, which no contender uses. */
export interface Connection {
  ping(): Promise<unknown>;
  close(): Promise<unknown>;
}

/** The data that the workloads change. */
export interface Ledger {
  totals(): Promise<Totals>;
  version(): Promise<string>;
  /** Absent if the totals have no `history`. */
  clearHistory?(): Promise<unknown>;
}
