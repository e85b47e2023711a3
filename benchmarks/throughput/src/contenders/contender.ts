import type { PoolConfig } from 'pg';
import type { PgAdapterOptions } from '../../../../dist/adapters/pg/index.js';
import type { Workloads } from '../workloads/catalogue.js';

/** One way of running the workloads, as the catalogue lists it. */
export interface Contender {
  readonly id: string;
  readonly kind: 'by-hand' | 'library' | 'ours';
  readonly label: string;
  /** Names a `ContenderModule` in this folder. */
  readonly module: string;
  readonly options?: ContenderOptions;
}

/** What tells apart the contenders that share a module. */
export interface ContenderOptions {
  readonly named?: boolean;
  readonly sequential?: boolean;
  readonly pool?: PoolConfig;
  readonly adapter?: PgAdapterOptions;
}

export interface ContenderModule {
  open(url: string, options: ContenderOptions): OpenContender | Promise<OpenContender>;
}

/** A contender with its pool. It has at least the workloads that its database lists. */
export interface OpenContender {
  readonly workloads: Pick<Workloads, 'transfer'> & Partial<Workloads>;
  close(): Promise<unknown>;
}
