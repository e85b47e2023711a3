import type { PoolConfig } from 'pg';
import type { PgAdapterOptions } from '../../../../dist/adapters/pg/index.js';
import type { Workloads } from '../workloads/catalogue.js';
import type { Order } from '../workloads/orders.js';

/** One way of running the workloads, as the catalogue lists it. */
export interface Contender {
  readonly id: string;
  readonly kind: 'by-hand' | 'library' | 'ours';
  readonly label: string;
  /** Names a `ContenderModule` in this folder. */
  readonly module: string;
  /** The function of that module that opens it, if not `open`. */
  readonly opener?: 'openJoined';
  readonly options?: ContenderOptions;
}

/** What tells apart the contenders that share a module. */
export interface ContenderOptions {
  readonly named?: boolean;
  readonly sequential?: boolean;
  readonly pool?: PoolConfig;
  readonly adapter?: PgAdapterOptions;
}

type Opener = (url: string, options: ContenderOptions) => OpenContender | Promise<OpenContender>;

export interface ContenderModule {
  readonly open: Opener;
  /** Opens the same ORM, joined to a manager. */
  readonly openJoined?: Opener;
}

/** A contender with its pool. It has at least the workloads that its database lists. */
export interface OpenContender {
  readonly workloads: Pick<Workloads, 'transfer'> & Partial<Workloads>;
  /** Runs a transfer that must leave nothing behind, where a credit of `null` would not make it fail. */
  abandonTransfer?(order: Order): Promise<void>;
  close(): Promise<unknown>;
}
