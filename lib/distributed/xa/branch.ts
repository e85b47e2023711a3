import { noop } from 'rxjs';
import type { CommitReply, TransactionDefinition } from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import type { SqlConnection } from '../../adapters/sql/sql-connection';
import { answeredWithin, type Ask, askWithin } from '../../adapters/sql/ask';
import { CLEAN_UP_TIMEOUT, cleanUp, finishesWithin } from '../../core/timing/deadline';
import type { Decision, Resource } from './dialect';
import type { BranchId } from './ids';
import type { LoggedBranch } from './log-table';
import { explainPrepare } from './configuration-errors';

const CANCEL_AFTER = 50;

/**
 * ```text
 * active ──▶ closed ──▶ preparing ──▶ prepared
 *    └─────────┴────────────┴───────▶ over
 * ```
 * A branch stays `preparing` if PREPARE got no answer. Only the second phase ends one that is `preparing` or `prepared`.
 */
type State = 'active' | 'closed' | 'preparing' | 'prepared' | 'over';

/** Gives the parts of a branch's id that all the branches share. */
type SharedIdParts = () => Pick<BranchId, 'transaction' | 'log'>;

/** One resource's part in a global transaction, up to the end of the first phase. */
export class Branch {
  readonly resource: Resource;
  readonly connection: SqlConnection;
  /** Whether a statement has used this branch. With `begin: 'eager'`, branches are opened before any does. */
  isUsed = false;
  state: State = 'active';
  /** The server that the branch's connection leads to. It is set once the protocol has had to ask. */
  server: string | undefined;
  /** Absent if the branch will never be prepared. */
  readonly #sharedIdParts: SharedIdParts | undefined;
  #id: BranchId | undefined;
  #running: Promise<unknown> | undefined;

  constructor(resource: Resource, connection: SqlConnection, sharedIdParts?: SharedIdParts) {
    this.resource = resource;
    this.connection = connection;
    this.#sharedIdParts = sharedIdParts;
  }

  get id(): BranchId {
    if (!this.#id) throw new TypeError('The branch has not been identified.');
    return this.#id;
  }

  get mayBePrepared(): boolean {
    return this.state === 'preparing' || this.state === 'prepared';
  }

  /** The time limit in ms for the protocol's own commands, which never wait for the transaction's statements. */
  get answerTimeout(): number {
    return Math.max(acquireTimeoutOf(this.resource.adapter), CLEAN_UP_TIMEOUT);
  }

  async begin(definition: TransactionDefinition, savepoints: readonly string[]): Promise<void> {
    const { connection } = this;
    const xaCommands = this.#sharedIdParts && this.resource.dialect.xaCommands;
    if (xaCommands) await this.identify();
    const beginning = connection.begin(definition, xaCommands?.start(this.id));
    if (beginning) await this.run(beginning);
    for (const name of savepoints) await this.run(Promise.resolve(connection.savepoint?.('create', name)));
  }

  /** Gives the branch its id if it has none yet, and returns the branch's entry for the log. */
  async identify(): Promise<LoggedBranch> {
    if (!this.#id && this.#sharedIdParts) {
      const { key, dialect } = this.resource;
      const { mark, server } = await this.run(dialect.originOf(this.connection));
      this.server = server;
      this.#id = {
        ...this.#sharedIdParts(),
        resource: key,
        mark,
        database: dialect.databaseOf(this.connection),
      };
    }
    return { ...this.id, server: this.server, isRolledBack: false };
  }

  /** Tells the server that no more statements follow (XA END), if its protocol has such a command. */
  async close(): Promise<void> {
    const xaCommands = this.resource.dialect.xaCommands;
    if (this.state !== 'active' || !xaCommands || !this.#id) return;
    await this.run(this.connection.ask(xaCommands.end(this.#id)));
    this.state = 'closed';
  }

  /** Rejects with the server's reason, or the connection's. */
  async prepare(): Promise<void> {
    if (!this.connection.isLost) this.state = 'preparing';
    // PREPARE runs deferred constraint checks, so only the transaction's timeout limits it.
    const reply = await this.#track(this.connection.commit(this.resource.dialect.prepare(this.id)));
    this.state = reply.outcome === 'committed' ? 'prepared' : 'over';
    if (reply.outcome === 'committed') return;
    throw explainPrepare(
      this.resource,
      reply.error ?? new Error('The database answered PREPARE with a rollback.'),
    );
  }

  /** Commits in one phase. */
  async commit(): Promise<CommitReply> {
    try {
      await this.close();
    } catch (error) {
      this.connection.abandon(error);
      return { outcome: 'rolled-back', error };
    }
    this.state = 'over';
    return this.connection.commit(this.#id && this.resource.dialect.xaCommands?.commitInOnePhase(this.#id));
  }

  /** Rolls back a branch that was not asked to prepare. */
  async rollback(): Promise<void> {
    if (this.state === 'over' || this.connection.isLost) return;
    // After a deadlock the server refuses XA END, but still accepts the rollback.
    await this.close().catch(noop);
    this.state = 'over';
    await this.connection.rollback(this.#id && this.resource.dialect.xaCommands?.rollback(this.#id));
  }

  /** Makes the `Ask` that runs the second phase on the branch's own connection. */
  askFor(decision: Decision): Ask {
    const ask = askWithin(this.connection, CLEAN_UP_TIMEOUT);
    const rollback = decision === 'rollback' && this.resource.dialect.xaCommands?.rollback(this.id);
    // Only the adapter's own rollback notices writes that could not be undone.
    return (sql) =>
      sql === rollback ? cleanUp('ROLLBACK', this.connection.rollback(sql)).then(() => []) : ask(sql);
  }

  /** Waits for one of the protocol's own commands, for at most `answerTimeout`. */
  run<T>(work: Promise<T>): Promise<T> {
    return this.#track(answeredWithin(this.answerTimeout, this.connection, work));
  }

  /** Cancels the command that is running on the server, and abandons the connection if that fails. Never rejects. */
  async interrupt(): Promise<void> {
    const cancelUntilStopped = async (): Promise<void> => {
      const deadline = performance.now() + CLEAN_UP_TIMEOUT;
      for (let delay = CANCEL_AFTER; this.#running && performance.now() < deadline; delay *= 2) {
        if (!(await finishesWithin(delay, this.#running)) && !this.connection.isLost)
          await this.connection.cancel();
      }
      await this.#running;
    };
    if (!this.#running || this.connection.isLost) return;
    await cleanUp('Cancelling the first phase', cancelUntilStopped()).catch((error: unknown) =>
      this.connection.abandon(error),
    );
  }

  /** Remembers the running command, so that `interrupt` can cancel it. */
  #track<T>(work: Promise<T>): Promise<T> {
    const done = (): void => {
      if (this.#running === running) this.#running = undefined;
    };
    const running: Promise<unknown> = (this.#running = work.then(done, done));
    return work;
  }
}
