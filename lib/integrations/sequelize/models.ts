/** Adapts the calls of models and of the query interface that decide for themselves how to use a transaction. */
import type { FindOptions } from 'sequelize';
import { CompoundWrite } from '../orm/compound-write';
import { runManaged } from './begin';
import type { Handles } from './handles';
import type { Instance } from './internals';
import type { OwnTransaction } from './own-transaction';

type Finder = (this: Model, options?: FindOptions, ...rest: unknown[]) => Promise<unknown>;

interface Model {
  readonly sequelize: Instance;
  findOne(options: FindOptions): Promise<unknown>;
  readonly findOrCreate: Finder;
  readonly findCreateFind: Finder;
}

interface StatementOptions extends FindOptions {
  /** Makes PostgreSQL catch a unique violation, in a temporary function. */
  readonly exception?: unknown;
}

interface PostgresQueryInterface {
  insert: (
    instance: unknown,
    table: unknown,
    values: unknown,
    options?: StatementOptions,
  ) => Promise<unknown>;
  ensureEnums: (table: unknown, attributes: unknown, options?: StatementOptions, model?: unknown) => unknown;
}

const HALF_DONE =
  "Sequelize's findOrCreate() failed after it had written. To carry on after that, put it in sequelize.transaction().";

const adapted = new WeakSet<object>();

/** A model class can be initialized again on another Sequelize, so `handlesOf` is asked at each call. */
export function adaptModel(
  model: object,
  handlesOf: (sequelize: Instance) => Handles<OwnTransaction> | undefined,
): void {
  if (adapted.has(model)) return;
  adapted.add(model);
  for (const name of ['findOrCreate', 'findCreateFind'] as const) {
    const own = Object.hasOwn(model, name) ? (model as Model)[name] : undefined;
    const value: Finder = function (...args) {
      const original = own ?? (Object.getPrototypeOf(model) as Model)[name];
      const [options, ...rest] = args;
      const handles = handlesOf(this.sequelize);
      if (!handles || !options?.where) return original.apply(this, args);
      const transaction = options.transaction === undefined ? handles.current : options.transaction;
      const call = (given: typeof transaction): Promise<unknown> =>
        original.call(this, { ...options, transaction: given }, ...rest);
      if (name === 'findCreateFind') return call(transaction);
      if (transaction) {
        const scope = handles.scopeOf(transaction);
        return scope ? CompoundWrite.run(scope, HALF_DONE, () => call(transaction)) : call(transaction);
      }
      // As in Sequelize, the options of the call serve for its transaction too.
      const transactionOptions: object = options;
      return runManaged(handles, transactionOptions, call).catch((error: unknown) =>
        findWinner(this, options, error),
      );
    };
    Object.defineProperty(model, name, { value, writable: true, configurable: true });
  }
}

/** The transaction of `findOrCreate()` may not see the row that it lost a race to, so it is looked for afterwards. */
async function findWinner(model: Model, options: FindOptions, error: unknown): Promise<unknown> {
  const hasLost = error instanceof Error && error.name === 'SequelizeUniqueConstraintError';
  const found = hasLost && (await model.findOne(options));
  if (!found) throw error;
  return [found, false];
}

/** For the postgres dialect. */
export function adaptQueryInterface(handles: Handles<OwnTransaction>): void {
  const queryInterface = handles.sequelize.getQueryInterface() as PostgresQueryInterface;
  const insert = queryInterface.insert.bind(queryInterface);
  const ensureEnums = queryInterface.ensureEnums.bind(queryInterface);
  const isJoined = (options: StatementOptions | undefined): boolean =>
    Boolean(options?.transaction && handles.has(options.transaction));

  // A transaction that has used a temporary function cannot be prepared. So under two-phase commit, findOrCreate()
  // survives a unique violation by a savepoint.
  queryInterface.insert = (instance, table, values, options) => {
    if (!options?.exception || !isJoined(options)) return insert(instance, table, values, options);
    return handles.within(options.transaction, () => {
      const { database } = handles;
      if (database.currentScope?.owner.adapter === database.profile.adapter)
        return insert(instance, table, values, options);
      return database.transaction({}, () =>
        insert(instance, table, values, { ...options, exception: false }),
      );
    });
  };

  // After it has created an enum, Sequelize reads the types again and forgets to pass its transaction on.
  queryInterface.ensureEnums = (table, attributes, options, model) => {
    const ensure = (): unknown => ensureEnums(table, attributes, options, model);
    return isJoined(options) ? handles.within(options?.transaction, ensure) : ensure();
  };
}
