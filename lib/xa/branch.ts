import { noop } from 'rxjs';
import type { CommitReply, TransactionDefinition } from '../adapter/adapter';
import type { SqlConnection } from '../sql/sql-connection';
import { type Ask, askerOn } from '../sql/visit';
import { CLEAN_UP_TIMEOUT, cleanUp, finishesWithin } from '../timing/deadline';
import type { Decision, Resource } from './dialect';
import type { BranchId } from './ids';
import { explainPrepare } from './remedies';

const CANCEL_AFTER = 50;

/**
 * ```text
 * active ──▶ closed ──▶ preparing ──▶ prepared
 *    └─────────┴────────────┴───────▶ over
 * ```
 * It stays `preparing` if no answer came. From there and from `prepared`, only the second phase ends it.
 */
type State = 'active' | 'closed' | 'preparing' | 'prepared' | 'over';

/** One resource's part in a global transaction, up to the end of the first phase. */
export class Branch {
  readonly resource: Resource;
  readonly connection: SqlConnection;
  /** A statement has asked for it. An eager transaction also has branches that none has. */
  isUsed = false;
  state: State = 'active';
  /** The parts of its id that all the branches share. Absent if it will never be prepared. */
  readonly #lineage: Pick<BranchId, 'transaction' | 'log'> | undefined;
  #id: BranchId | undefined;
  #running: Promise<unknown> | undefined;

  constructor(
    resource: Resource,
    connection: SqlConnection,
    lineage?: Pick<BranchId, 'transaction' | 'log'>,
  ) {
    this.resource = resource;
    this.connection = connection;
    this.#lineage = lineage;
  }

  get id(): BranchId {
    if (!this.#id) throw new TypeError('The branch has not been identified.');
    return this.#id;
  }

  get mayBePrepared(): boolean {
    return this.state === 'preparing' || this.state === 'prepared';
  }

  async begin(definition: TransactionDefinition): Promise<void> {
    const bracket = this.#lineage && this.resource.dialect.bracket;
    await this.connection.begin(definition, bracket?.start(await this.identify()));
  }

  async identify(): Promise<BranchId> {
    if (this.#id || !this.#lineage) return this.id;
    const { key, dialect } = this.resource;
    const mark = await this.run(dialect.markOf(this.connection));
    return (this.#id = {
      ...this.#lineage,
      resource: key,
      mark,
      database: dialect.databaseOf(this.connection),
    });
  }

  /** Tells the server that no more statements follow, where it wants to know. */
  async close(): Promise<void> {
    const bracket = this.resource.dialect.bracket;
    if (this.state !== 'active' || !bracket || !this.#id) return;
    await this.run(this.connection.ask(bracket.end(this.#id)));
    this.state = 'closed';
  }

  /** Rejects with the server's reason, or the connection's. */
  async prepare(): Promise<void> {
    if (!this.connection.isLost) this.state = 'preparing';
    const reply = await this.run(this.connection.commit(this.resource.dialect.prepare(this.id)));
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
    return this.connection.commit(this.#id && this.resource.dialect.bracket?.commitInOnePhase(this.#id));
  }

  /** For a branch that was not asked to prepare. */
  async rollback(): Promise<void> {
    if (this.state === 'over' || this.connection.isLost) return;
    // After a deadlock the server refuses this, and still takes the rollback.
    await this.close().catch(noop);
    this.state = 'over';
    await this.connection.rollback(this.#id && this.resource.dialect.bracket?.rollback(this.#id));
  }

  /** For the second phase on its own connection. */
  askerFor(decision: Decision): Ask {
    const ask = askerOn(this.connection, CLEAN_UP_TIMEOUT);
    const rollback = decision === 'rollback' && this.resource.dialect.bracket?.rollback(this.id);
    // Only the adapter's own rollback notices writes that could not be undone.
    return (sql) =>
      sql === rollback ? cleanUp('ROLLBACK', this.connection.rollback(sql)).then(() => []) : ask(sql);
  }

  /** Notes what is in flight, for `interrupt`. */
  run<T>(work: Promise<T>): Promise<T> {
    const done = (): void => {
      if (this.#running === running) this.#running = undefined;
    };
    const running: Promise<unknown> = (this.#running = work.then(done, done));
    return work;
  }

  /** Stops what is in flight on the server, or else gives up the connection. Never rejects. */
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
}
