import type { PoolOptions } from 'mysql2/promise';
import type { PoolConfig } from 'pg';
import type { MysqlAdapterOptions } from '../../../../dist/adapters/mysql/index.js';
import type { PgAdapterOptions } from '../../../../dist/adapters/pg/index.js';
import type { WorkloadId, Workloads } from '../workloads/catalogue.js';
import type { Order } from '../workloads/orders.js';

/** One way of running the workloads, as the catalogue lists it. */
export interface Contender {
  readonly id: string;
  /** A `limit` is a driver with nothing on top, in as few round trips as there can be. */
  readonly kind: 'by-hand' | 'library' | 'ours' | 'limit';
  readonly label: string;
  /** Its label in the transfer, if it runs that in a way of its own. */
  readonly transferLabel?: string;
  /** The workloads that it has, if not all of its database's. */
  readonly workloads?: readonly WorkloadId[];
  /** Whether a timed run leaves it out unless `--only` names it. */
  readonly isOnRequest?: boolean;
  /** Names a `ContenderModule` in this folder. */
  readonly module: string;
  /** The function of that module that opens it, if not `open`. */
  readonly opener?: 'openJoined';
  readonly options?: ContenderOptions;
  /** What must be done before it is opened. */
  readonly setUp?: (url: string) => Promise<unknown>;
}

export const hasWorkload = ({ workloads }: Contender, workload: WorkloadId): boolean =>
  workloads?.includes(workload) ?? true;

/** What tells apart the contenders that share a module. */
export interface ContenderOptions {
  readonly named?: boolean;
  readonly sequential?: boolean;
  readonly batch?: boolean;
  readonly pool?: PoolConfig;
  readonly adapter?: PgAdapterOptions;
  readonly mysqlPool?: PoolOptions;
  readonly mysqlAdapter?: MysqlAdapterOptions;
}

type Opener = (url: string, options: ContenderOptions) => OpenContender | Promise<OpenContender>;

export interface ContenderModule {
  readonly open: Opener;
  /** Opens the same ORM, joined to a manager. */
  readonly openJoined?: Opener;
}

/** A contender with its pool. It has at least the workloads that the catalogues give it. */
export interface OpenContender {
  readonly workloads: Pick<Workloads, 'transfer'> & Partial<Workloads>;
  /** Runs a transfer that must leave nothing behind, where a credit of `null` would not make it fail. */
  abandonTransfer?(order: Order): Promise<void>;
  close(): Promise<unknown>;
}
