import { aroundMethods } from '../orm/around-methods';
import type { JoinedDatabase } from '../orm/joined-database';

/**
 * Has the methods of `knex.migrate` run in `database.migrate()`. Each copy from `withUserParams()` gets the
 * same, since Knex defines `migrate` anew on it.
 */
export function wrapMigrator(knex: object, database: JoinedDatabase): void {
  const migrate = Object.getOwnPropertyDescriptor(knex, 'migrate');
  const withUserParams = Reflect.get(knex, 'withUserParams') as (...args: unknown[]) => object;
  Object.defineProperties(knex, {
    migrate: {
      get: () => aroundMethods(migrate?.get?.call(knex) as object, (call) => database.migrate(call)),
    },
    withUserParams: {
      value(...args: unknown[]): object {
        const copy = withUserParams.apply(knex, args);
        wrapMigrator(copy, database);
        return copy;
      },
    },
  });
}
