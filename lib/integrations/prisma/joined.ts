import type { JoinedDatabase } from '../orm/joined-database';

/** What a client has joined. A later `joinPrisma()` replaces the members, so read them at each use. */
export interface Joined {
  readonly database: JoinedDatabase;
  /** The `timeout` in the manager's defaults. */
  readonly defaultTimeout: number | undefined;
}
