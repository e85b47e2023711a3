import type { SqlFamily } from '../../adapters/sql/sql-connection';
import type { Connect } from './connections';
import type { Data } from './orm-types';

/** The query builder under MikroORM: Knex in version 6, and Kysely in version 7. */
export interface Client {
  readonly family: SqlFamily;
  /** What the ORM gives to its driver. */
  readonly settings: Data;
  /** The options in use that prepare each of the ORM's own connections. */
  readonly connectionHooks: readonly string[];
  /**
   * Sends the client's statements to `connect`, except where `usesOwnPool` holds. Returns a function that makes
   * a new object which works as the client.
   */
  redirect(connect: Connect, usesOwnPool: () => boolean): () => object;
}
