import type { Environment } from './environment.js';
import type { Flags } from './flags.js';
import type { DatabaseResult } from './measure/measure-database.js';
import type { MicroResult } from './measure/measure-micro.js';
import type { OrmsResult } from './measure/measure-orms.js';

/** All that one run measured, from which the report is made. */
export interface Run extends Environment {
  readonly flags: Flags;
  readonly poolSize: number;
  readonly skipped: { readonly title: string; readonly reason: string }[];
  readonly databases: DatabaseResult[];
  readonly orms: OrmsResult[];
  readonly micro: MicroResult[];
  readonly elapsedSeconds: number;
}
