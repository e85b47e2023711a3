import { noop } from 'rxjs';
import type { CommitReply, TransactionDefinition } from '../../core/adapter/adapter';
import { replyTimeoutOf } from '../../core/adapter/adapter-options';
import type { BranchOrigin, TwoPhaseConnection } from '../../core/adapter/two-phase';
import { invalid } from '../../core/options/checks';
import { answeredWithin } from '../../adapters/sql/ask';
import { CLEAN_UP_TIMEOUT, cleanUp, finishesWithin } from '../../core/timing/deadline';
import { type BranchId, fingerprint, MARK, xidOf } from './ids';
import type { LoggedBranch } from './log-table';
import { databaseOf, type Resource } from './resource';
import { explainPrepare } from './configuration-errors';

const CANCEL_AFTER = 50;

/**
 * ```text
 * active ──▶ closed ──▶ preparing ──▶ prepared, or read-only
 *    └─────────┴────────────┴───────▶ over
 * ```
 * A branch stays `preparing` if PREPARE got no answer. Only the second phase ends one that is `preparing` or `prepared`.
 */
type State = 'active' | 'closed' | 'preparing' | 'prepared' | 'read-only' | 'over';

/** Gives the parts of a branch's id that all the branches share. */
type SharedIdParts = () => Pick<BranchId, 'transaction' | 'log'>;

/** One resource's part in a global transaction, up to the end of the first phase. */
export class Branch {
  readonly resource: Resource;
  readonly connection: TwoPhaseConnection;
  /** Whether a statement has used this branch. With `begin: 'eager'`, branches are opened before any does. */
  isUsed = false;
  state: State = 'active';
  /** The server that the branch's connection leads to. It is set once the protocol has had to ask. */
  server: string | undefined;
  /** Absent if the branch will never be prepared. */
  readonly #sharedIdParts: SharedIdParts | undefined;
  #id: BranchId | undefined;
  #running: Promise<unknown> | undefined;

  constructor(resource: Resource, connection: TwoPhaseConnection, sharedIdParts?: SharedIdParts) {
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
    return replyTimeoutOf(this.resource.adapter);
  }

  async begin(wanted: TransactionDefinition, savepoints: readonly string[]): Promise<void> {
    const { connection } = this;
    const { adapter, twoPhase } = this.resource;
    const definition = adapter.isolationLevels.length > 0 ? wanted : { ...wanted, isolation: undefined };
    const demarcation = this.#sharedIdParts && twoPhase.demarcation;
    if (demarcation) await this.identify();
    const beginning = demarcation
      ? demarcation.start(connection, xidOf(this.id), definition)
      : connection.begin(definition);
    if (beginning) await this.run(Promise.resolve(beginning));
    for (const name of savepoints) await this.run(Promise.resolve(this.savepoint('create', name)));
  }

  /** Does nothing on a resource that has no savepoints, since no statement inside one is let through to it. */
  savepoint(action: 'create' | 'release' | 'rollback', name: string): Promise<void> | void {
    if (this.resource.adapter.supportsSavepoints) return this.connection.savepoint?.(action, name);
  }

  /** Gives the branch its id if it has none yet, and returns the branch's entry for the log. */
  async identify(): Promise<LoggedBranch> {
    if (!this.#id && this.#sharedIdParts) {
      const { key } = this.resource;
      const { mark, server } = await this.run(this.#origin());
      if (!MARK.test(mark)) throw invalid(`mark from the resource "${key}"`, mark, 'lower-case hex digits');
      this.server = fingerprint(server);
      const database = databaseOf(this.resource, this.connection);
      this.#id = { ...this.#sharedIdParts(), resource: key, mark, database };
    }
    return { ...this.id, server: this.server, isRolledBack: false };
  }

  /** Tells the server that no more statements follow (XA END), if its protocol has such a command. */
  async close(): Promise<void> {
    const { demarcation } = this.resource.twoPhase;
    if (this.state !== 'active' || !demarcation || !this.#id) return;
    await this.run(demarcation.end(this.connection, xidOf(this.#id)));
    this.state = 'closed';
  }

  /** Rejects with the server's reason, or the connection's. */
  async prepare(): Promise<void> {
    const { key, twoPhase } = this.resource;
    if (!this.connection.isLost) this.state = 'preparing';
    // PREPARE runs deferred constraint checks, so only the transaction's timeout limits it.
    const reply = await this.#track(twoPhase.prepare(this.connection, xidOf(this.id)));
    switch (reply.outcome) {
      case 'prepared':
      case 'read-only':
        this.state = reply.outcome;
        return;
      case 'rolled-back':
        this.state = 'over';
        throw explainPrepare(
          this.resource,
          reply.error ?? new Error('The database answered PREPARE with a rollback.'),
        );
      default:
        throw invalid(
          `reply to prepare() of the resource "${key}"`,
          reply,
          "the outcome 'prepared', 'read-only' or 'rolled-back'",
        );
    }
  }

  /** Commits in one phase. */
  async commit(): Promise<CommitReply> {
    const { demarcation } = this.resource.twoPhase;
    try {
      await this.close();
    } catch (error) {
      this.connection.abandon(error);
      return { outcome: 'rolled-back', error };
    }
    this.state = 'over';
    return demarcation && this.#id
      ? demarcation.commit(this.connection, xidOf(this.#id))
      : this.connection.commit();
  }

  /** Rolls back a branch that was not asked to prepare. */
  async rollback(): Promise<void> {
    const { demarcation } = this.resource.twoPhase;
    if (this.state === 'over' || this.state === 'read-only' || this.connection.isLost) return;
    // After a deadlock the server refuses XA END, but still accepts the rollback.
    await this.close().catch(noop);
    this.state = 'over';
    await (demarcation && this.#id
      ? demarcation.rollback(this.connection, xidOf(this.#id))
      : this.connection.rollback());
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
          await this.connection.cancel?.();
      }
      await this.#running;
    };
    if (!this.#running || this.connection.isLost) return;
    await cleanUp('Cancelling the first phase', cancelUntilStopped()).catch((error: unknown) =>
      this.connection.abandon(error),
    );
  }

  async #origin(): Promise<BranchOrigin> {
    const { twoPhase } = this.resource;
    if (twoPhase.originOf) return twoPhase.originOf(this.connection);
    return { mark: '0', server: (await twoPhase.serverOf(this.connection)).server };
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
