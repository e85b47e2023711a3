import type { ObjectLiteral, ReplicationMode } from 'typeorm';
import { hasSessionState } from '../../adapters/stand-in/virtual-connection';
import { CompoundWrite } from '../orm/compound-write';
import { type BroadcasterClass, driverOf, type Runner, type RunnerClass } from './internals';
import { joinedBroadcasterClass, type Source } from './joined-broadcaster';
import type { Link } from './link';
import { viewOf, withoutView } from './runner-data';
import { RunnerTransactions } from './runner-transactions';
import { virtualConnectionOf } from './wiring';

/** In a transaction, such a statement leaves nothing on a virtual connection, unless it sets a MySQL variable. */
const ROW_STATEMENT = /^(?:SELECT|INSERT|UPDATE|DELETE) [^@;]*$/;

/** The query runner of a DataSource that has joined. */
export interface JoinedRunner extends Source {
  /** The runner whose connection this one uses, if it has none of its own. */
  lender: Runner | undefined;
}

/** A subclass of the driver's query runner whose transactions are scopes, and which knows of the caller's. */
export function joinedRunnerClass(link: Link): new (mode: ReplicationMode) => JoinedRunner {
  const driver = driverOf(link.dataSource);
  const createPlain = driver.createQueryRunner.bind(driver);
  const sample = createPlain('master');
  const Base = sample.constructor as RunnerClass;
  const Broadcaster = joinedBroadcasterClass(sample.broadcaster.constructor as BroadcasterClass, link);
  /** TypeORM makes a runner for each call of a repository, and a virtual connection for each would be costly. */
  let sharedConnection: Promise<unknown> | undefined;

  return class JoinedQueryRunner extends Base implements JoinedRunner {
    readonly transactions: RunnerTransactions = new RunnerTransactions(link, this);
    lender: Runner | undefined;
    isInNativeTransaction = false;
    readonly #mode: ReplicationMode;
    #data: ObjectLiteral = {};
    /** Holds the connection to a replica. */
    #replica: Runner | undefined;
    #isMigrating = false;
    #hasConnected = false;
    /** Set while `query()` asks for a connection, if the shared one will do. */
    #canShare = false;

    constructor(mode: ReplicationMode) {
      super(driver, 'master');
      this.#mode = mode;
      this.broadcaster = new Broadcaster(this);
    }

    get isTransactionActive(): boolean {
      return this.isInNativeTransaction || this.transactions.isActive;
    }

    /** Only TypeORM's own `startTransaction()` and the like assign it. */
    set isTransactionActive(isActive: boolean) {
      this.isInNativeTransaction = isActive;
    }

    get data(): ObjectLiteral {
      return viewOf(this, this.#data);
    }

    set data(data: ObjectLiteral) {
      // The base constructor assigns it before this class has its fields.
      if (#data in this) this.#data = withoutView(data);
    }

    override getReplicationMode(): ReplicationMode {
      return this.#mode;
    }

    override connect(): Promise<unknown> {
      if (this.#canShare) return (sharedConnection ??= virtualConnectionOf(link.database));
      if (this.lender) return this.lender.connect();
      this.#hasConnected = true;
      return this.#usesReplica ? (this.#replica ??= createPlain('slave')).connect() : super.connect();
    }

    override release(): Promise<void> {
      const release = (): Promise<void> =>
        this.#replica ? this.#replica.release().then(() => super.release()) : super.release();
      return this.transactions.abandon()?.then(release) ?? release();
    }

    override query(sql: string, parameters?: unknown, isStructured?: boolean): Promise<unknown> {
      return this.#send(() => {
        this.#canShare = this.#isUnconnectedInScope && ROW_STATEMENT.test(sql);
        const result = super.query(sql, parameters, isStructured);
        this.#canShare = false;
        CompoundWrite.current?.note(sql, link.database.currentScope, result);
        return result;
      });
    }

    override stream(...args: unknown[]): Promise<unknown> {
      return this.#send(() => super.stream(...args));
    }

    override startTransaction(isolation?: string): Promise<void> {
      // For a released runner, TypeORM gives its error.
      if (this.isReleased) return super.query('START TRANSACTION') as Promise<never>;
      if (!this.#leavesTransactionsToTypeOrm) return this.transactions.start(isolation);
      return link.database.migrate(() => super.startTransaction(isolation));
    }

    override async commitTransaction(): Promise<void> {
      if (this.isInNativeTransaction) return super.commitTransaction();
      // A runner with no transaction gives TypeORM's own error for that.
      if (!(await this.transactions.commit())) await sample.commitTransaction();
    }

    override async rollbackTransaction(): Promise<void> {
      if (this.isInNativeTransaction) return super.rollbackTransaction();
      if (!(await this.transactions.rollback())) await sample.rollbackTransaction();
    }

    /** A `MigrationExecutor` or a schema builder calls it, also one that did not come through the DataSource. */
    override beforeMigration(): Promise<void> {
      this.#isMigrating = true;
      return super.beforeMigration();
    }

    override afterMigration(): Promise<void> {
      this.#isMigrating = false;
      return super.afterMigration();
    }

    override clearDatabase(database?: string): Promise<void> {
      return link.database.migrate(() => super.clearDatabase(database));
    }

    /** As in TypeORM, the end of an `await using` block commits. It must leave the caller's transaction alone. */
    async [Symbol.asyncDispose](): Promise<void> {
      try {
        while (this.isInNativeTransaction || this.transactions.hasOwn) await this.commitTransaction();
      } finally {
        await this.release();
      }
    }

    get #isUnconnectedInScope(): boolean {
      if (this.#hasConnected || this.lender || !link.dataSource.isInitialized) return false;
      return !this.isInNativeTransaction && link.database.currentScope !== undefined;
    }

    get #usesReplica(): boolean {
      if (this.#mode !== 'slave' || !driver.isReplicated) return false;
      return this.isInNativeTransaction ? this.#replica !== undefined : !link.seesUncommitted;
    }

    /** A scope cannot stand for a transaction with DDL on MySQL, on a replica, or on one particular connection. */
    get #leavesTransactionsToTypeOrm(): boolean {
      if (this.isInNativeTransaction) return true;
      if (this.transactions.hasOwn || link.database.currentScope) return false;
      if (this.#usesReplica) return Boolean((this.#replica ??= createPlain('slave')));
      return this.#isMigrating || link.database.isMigrating || hasSessionState(this.databaseConnection);
    }

    #send(action: () => Promise<unknown>): Promise<unknown> {
      if (this.isInNativeTransaction || this.isReleased) return action();
      if (link.dataSource.isInitialized || this.transactions.hasOwn) return this.transactions.send(action);
      // initialize() asks the server about itself, which requireTransaction must allow.
      return link.database.migrate(action);
    }
  };
}
