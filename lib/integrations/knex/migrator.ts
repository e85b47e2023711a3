import type { JoinedDatabase } from '../orm/joined-database';

/**
 * Has the methods of `knex.migrate` run in `database.migrate()`. Each copy from `withUserParams()` gets the
 * same, since Knex defines `migrate` anew on it.
 */
export function wrapMigrator(knex: object, database: JoinedDatabase): void {
  const migrate = Object.getOwnPropertyDescriptor(knex, 'migrate');
  const withUserParams = Reflect.get(knex, 'withUserParams') as (...args: unknown[]) => object;
  Object.defineProperties(knex, {
    migrate: { get: () => migrating(migrate?.get?.call(knex) as object, database) },
    withUserParams: {
      value(...args: unknown[]): object {
        const copy = withUserParams.apply(knex, args);
        wrapMigrator(copy, database);
        return copy;
      },
    },
  });
}

function migrating(migrator: object, database: JoinedDatabase): object {
  return new Proxy(migrator, {
    get(target, key): unknown {
      const member: unknown = Reflect.get(target, key);
      if (typeof member !== 'function' || key === 'constructor') return member;
      return (...args: unknown[]) => database.migrate((): unknown => Reflect.apply(member, target, args));
    },
  });
}
