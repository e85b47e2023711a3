/** What stays on the ORM's own pool: connecting, schema changes and migrations. */
import type { JoinedOrm } from './joined-orm';
import type { Orm } from './orm-types';
import { methodsOf, override } from './override';

const TOOLS = ['schema', 'migrator'];

export function keepOwnPool(instance: Orm, orm: JoinedOrm): void {
  const migrating =
    <Args extends unknown[], T>(action: (...args: Args) => T) =>
    (...args: Args): T =>
      orm.database.migrate(() => action(...args));

  const connection = instance.em.getDriver().getConnection('write');
  override(
    connection,
    'connect',
    (connect) =>
      (...args) =>
        orm.outsideScopes(() => migrating(connect)(...args)),
  );
  override(connection, 'checkConnection', migrating);

  const prepared = new WeakSet<object>();
  const prepare = (tool: object | undefined): object | undefined => {
    if (!tool || prepared.has(tool)) return tool;
    prepared.add(tool);
    for (const name of methodsOf(tool).keys())
      override(tool as Record<string, () => unknown>, name, migrating);
    return tool;
  };
  // MikroORM makes each on first use, and the migrator may not be installed.
  const prototype = Reflect.getPrototypeOf(instance) as object;
  for (const name of TOOLS) {
    const get = (): unknown => prepare(Reflect.get(prototype, name, instance) as object | undefined);
    Object.defineProperty(instance, name, { get, configurable: true });
  }
  Reflect.get(instance, 'schema');
}
