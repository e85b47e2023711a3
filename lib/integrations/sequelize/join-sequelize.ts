import type { Sequelize } from 'sequelize';
import type { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { invalid } from '../../core/options/checks';
import { cannotJoin, databaseAt } from '../orm/find-database';
import type { Dialect } from './driver';
import { Handles } from './handles';
import { CALLER, type Instance, missingFrom } from './internals';
import { adaptModel, adaptQueryInterface } from './models';
import { MYSQL } from './mysql-driver';
import type { OwnTransaction } from './own-transaction';
import { POSTGRES } from './postgres-driver';
import { takeOver } from './take-over';

const DIALECTS: Readonly<Record<string, Dialect>> = { postgres: POSTGRES, mysql: MYSQL };

/** The hooks of Sequelize's own pool, which a joined Sequelize does not use. */
const POOL_HOOKS = [
  'beforeConnect',
  'afterConnect',
  'beforeDisconnect',
  'afterDisconnect',
  'beforePoolAcquire',
  'afterPoolAcquire',
];

const joined = new WeakMap<Instance, Handles<OwnTransaction>>();

/**
 * Makes a Sequelize 6 run its statements on the manager's pool, in the caller's transaction, and returns it. Its own
 * transactions become `'NESTED'` scopes. It must be set up for the same host, port, database and user as that pool.
 * Throws a `TypeError` if it cannot join.
 */
export function joinSequelize<Orm extends Sequelize>(
  sequelize: Orm,
  manager: ReactiveTransactionManager,
): Orm {
  const instance = instanceOf(sequelize);
  const dialect = dialectOf(instance);
  checkSetUp(instance);
  const database = databaseAt(dialect.family, dialect.addressOf(instance), manager, CALLER);

  const earlier = joined.get(instance);
  if (earlier) {
    if (earlier.database.profile !== database.profile)
      throw cannotJoin(
        CALLER,
        'It has joined a manager of another adapter. Make a Sequelize for each adapter.',
      );
    earlier.database = database;
    return sequelize;
  }

  const handles = new Handles<OwnTransaction>(instance, database, dialect.driverFor(instance, database));
  joined.set(instance, handles);
  takeOver(handles);
  if (dialect === POSTGRES) adaptQueryInterface(handles);
  const adapt = (model: object): void => adaptModel(model, (other) => joined.get(other));
  for (const model of Object.values(instance.models)) adapt(model);
  instance.addHook('afterDefine', adapt);

  const addHook = instance.addHook.bind(instance);
  instance.addHook = (type, ...rest) => {
    if (POOL_HOOKS.includes(type)) throw new TypeError(`A joined Sequelize takes no ${poolHook(type)}`);
    return addHook(type, ...rest);
  };
  return sequelize;
}

function instanceOf(value: unknown): Instance {
  const candidate = value as Partial<Instance> | null | undefined;
  if (typeof candidate?.getDialect === 'function' && candidate.Sequelize && candidate.connectionManager)
    return value as Instance;
  throw invalid(`first argument of ${CALLER}`, value, 'an instance of Sequelize 6');
}

function dialectOf(sequelize: Instance): Dialect {
  const name = sequelize.getDialect();
  const dialect = DIALECTS[name];
  if (dialect) return dialect;
  throw cannotJoin(
    CALLER,
    name === 'mariadb'
      ? "The dialect 'mariadb' needs the mariadb driver, and the adapter's pool is mysql2's. Use the dialect 'mysql'."
      : `It has the dialect '${name}', and only 'postgres' and 'mysql' can join.`,
  );
}

function checkSetUp(sequelize: Instance): void {
  const missing = missingFrom(sequelize);
  if (missing) throw cannotJoin(CALLER, `This version lacks ${missing}. Use the latest Sequelize 6.`);
  if (sequelize.config.replication) {
    throw cannotJoin(
      CALLER,
      "It has the replication option, but all its statements will run on the adapter's pool. Leave the option out, " +
        'and read the replicas through a second Sequelize.',
    );
  }
  const hook = POOL_HOOKS.find((type) => sequelize.hasHook(type));
  if (hook) throw cannotJoin(CALLER, `It has a ${poolHook(hook)}`);
}

function poolHook(type: string): string {
  return (
    `hook ${type}, which would never run, since its connections come from the adapter's pool. Move the hook's work ` +
    'to the options or the listeners of that pool.'
  );
}
