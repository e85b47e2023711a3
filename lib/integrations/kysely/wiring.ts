import { cannotJoin, databaseOfPool, requestOf } from '../orm/find-database';
import type { JoinedDatabase } from '../orm/joined-database';
import { CALLER, type Instance, type Internals } from './internals';

const SET_UP = {
  postgresql: 'new PostgresDialect({ pool: db.pool })',
  mysql: 'new MysqlDialect({ pool: db.pool.pool }), or db.pool if your pool has the callback style',
};

/** Checks that a Kysely instance is on the manager's `db.pool`: at once or, if its pool is a function, on first use. */
export class Wiring {
  readonly #family: keyof typeof SET_UP;
  #pool: unknown;
  #asking: Promise<unknown> | undefined;
  #manager: unknown;
  #database: JoinedDatabase | undefined;

  constructor(orm: Instance, { pool, props: { driver } }: Internals, manager: unknown) {
    const { sql } = orm.withoutPlugins().selectFrom('t').selectAll().compile();
    this.#family = sql.includes('`') ? 'mysql' : 'postgresql';
    this.#pool = pool;
    this.join(manager);

    const acquire = driver.acquireConnection.bind(driver);
    driver.acquireConnection = async (...args) => {
      if (!this.#database) await this.database();
      const connection = await acquire(...args);
      // These stop a session by its id. Behind a connection of db.pool, that can be somebody else's by then.
      if ('cancelQuery' in connection) connection.cancelQuery = connection.killSession = undefined;
      else driver.acquireConnection = acquire;
      return connection;
    };
  }

  /** Makes `manager` the one that the instance has joined. */
  join(manager: unknown): void {
    if (typeof this.#pool !== 'function') this.#database = this.#check(manager);
    else requestOf(manager, CALLER);
    this.#manager = manager;
  }

  async database(): Promise<JoinedDatabase> {
    if (typeof this.#pool === 'function') {
      try {
        this.#pool = await (this.#asking ??= Promise.resolve((this.#pool as () => unknown)()));
      } finally {
        this.#asking = undefined;
      }
    }
    return (this.#database ??= this.#check(this.#manager));
  }

  #check(manager: unknown): JoinedDatabase {
    const database = databaseOfPool(this.#pool, manager, CALLER, SET_UP[this.#family]);
    const remedy = `Set it up with ${SET_UP[database.family]}.`;
    if (database.family !== this.#family)
      throw cannotJoin(CALLER, `Its dialect is for another server. ${remedy}`);
    if (database.pool !== this.#pool)
      throw cannotJoin(CALLER, `Its pool has mysql2's promise style, on which Kysely hangs. ${remedy}`);
    return database;
  }
}
