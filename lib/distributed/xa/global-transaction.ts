import { noop } from 'rxjs';
import type {
  AdapterConnection,
  CommitReply,
  TransactionAdapter,
  TransactionDefinition,
} from '../../core/adapter/adapter';
import { WITHDRAWN } from '../../core/connection/lease';
import type { Session } from '../../core/connection/session';
import { UnsupportedTransactionOptionError } from '../../core/errors';
import type { SavepointAction } from '../../adapters/sql/commands';
import { inTestTransaction } from '../../adapters/stand-in/in-test-transaction';
import { cleanUp } from '../../core/timing/deadline';
import { Branch } from './branch';
import type { DecisionLog } from './decision-log';
import type { Resource } from './resource';
import { newTransactionId } from './ids';
import type { AdmissionControl } from './admission-control';
import { TwoPhaseCommit } from './two-phase-commit';

/** What the transactions of one `XaAdapter` share. */
export interface Coordinator {
  readonly name: string;
  readonly resources: readonly Resource[];
  readonly log: DecisionLog;
  readonly admission: AdmissionControl;
}

/** The branches of one transaction. To the core, this is the connection of an `XaAdapter`. */
export class GlobalTransaction implements AdapterConnection {
  readonly #coordinator: Coordinator;
  readonly #session: Session;
  readonly #start = Date.now();
  #id: string | undefined;
  readonly #branches: Branch[] = [];
  /** The open savepoints, from the outermost. A resource that enlists inside them gets them too. */
  readonly #savepoints: string[] = [];
  #definition: TransactionDefinition = { isolation: undefined, readOnly: false, name: undefined };
  /**
   * Whether to skip PREPARE, as the transaction is read-only, or its branches are savepoints of a test's transaction.
   */
  #isLocal = false;
  #commit: TwoPhaseCommit | undefined;
  #releaseSlot: (() => void) | undefined;

  constructor(coordinator: Coordinator, session: Session) {
    this.#coordinator = coordinator;
    this.#session = session;
  }

  begin(definition: TransactionDefinition): void {
    this.#definition = definition;
    this.#isLocal =
      definition.readOnly ||
      this.#coordinator.resources.some(({ adapter }) => inTestTransaction.has(adapter));
  }

  /** Opens a branch on every resource, for `begin: 'eager'`. */
  async flush(): Promise<void> {
    for (const resource of this.#coordinator.resources)
      await (await this.#branchOn(resource)).connection.flush?.();
  }

  async enlist(member: TransactionAdapter): Promise<AdapterConnection> {
    const resource = this.#coordinator.resources.find(({ adapter }) => adapter === member) as Resource;
    if (this.#savepoints.length > 0 && !member.supportsSavepoints) throw this.#cannotNest(resource);
    try {
      const branch =
        this.#branches.find((each) => each.resource === resource) ?? (await this.#open(resource));
      branch.isUsed = true;
      return branch.connection;
    } catch (error) {
      // The statement was evicted and will use no connection, so this need not fail the other branches.
      if (error === WITHDRAWN) return this;
      throw error;
    }
  }

  /** Withdraws a request for a connection from a resource's pool, which is all that this object itself waits for. */
  cancel(): Promise<void> {
    this.#session.withdraw();
    return Promise.resolve();
  }

  async savepoint(action: SavepointAction, name: string): Promise<void> {
    if (action !== 'create') this.#savepoints.length = this.#savepoints.lastIndexOf(name);
    await allOf(this.#branches.map(async (branch) => branch.savepoint(action, name)));
    if (action === 'create') this.#savepoints.push(name);
  }

  commit(): Promise<CommitReply> {
    const { log } = this.#coordinator;
    const used = this.#branches.filter(({ isUsed }) => isUsed);
    const committing =
      used.length < 2 || this.#isLocal
        ? this.#commitOneByOne(used)
        : (this.#commit = new TwoPhaseCommit({
            transaction: () => this.#identify(),
            log,
            session: this.#session,
            voters: used.filter(({ resource }) => resource !== log.resource),
            enlistLog: () => this.#branchOn(log.resource),
          })).run();
    return committing.finally(() => this.#rollBackTheRest());
  }

  stopCommit(reason: unknown): void {
    this.#commit?.stop(reason);
  }

  rollback(): Promise<void> {
    return allOf(this.#branches.map((branch) => branch.rollback()));
  }

  release(): void {
    this.#releaseSlot?.();
  }

  #cannotNest({ key, adapter }: Resource): Error {
    return new UnsupportedTransactionOptionError(
      `The resource "${key}" (${adapter.name}) has no savepoints, so its work could not be undone with the ` +
        "'NESTED' scope, or the ORM's own transaction, that it is in. Move that work before or after the scope, or " +
        "use 'REQUIRED'.",
      { transactionName: this.#session.name },
    );
  }

  /** The id is made as late as possible, because it carries the tag of the server where the log was last seen. */
  #identify(): string {
    const { name, log } = this.#coordinator;
    return (this.#id ??= newTransactionId(name, this.#start, log.tag));
  }

  #branchOn(resource: Resource): Promise<Branch> {
    const branch = this.#branches.find((each) => each.resource === resource);
    return branch ? Promise.resolve(branch) : this.#open(resource);
  }

  async #open(resource: Resource): Promise<Branch> {
    const { log, admission } = this.#coordinator;
    // A transaction inside another must not wait for a slot, which the outer one may hold.
    if (!this.#releaseSlot && this.#branches.length === 0 && this.#session.enclosing.length === 0) {
      // The core frees a slot that was waited for, as it releases any borrowed connection.
      this.#releaseSlot =
        admission.enter(resource) ??
        (await this.#session.borrow(admission.queueFor(resource)).then(() => noop));
    }
    const connection = await this.#session.borrow(resource.adapter);
    const mayPrepare = !this.#isLocal && resource !== log.resource;
    const branch = new Branch(
      resource,
      connection,
      mayPrepare ? () => ({ transaction: this.#identify(), log: log.fingerprint }) : undefined,
    );
    if (!this.#isLocal && resource === log.resource)
      await log.noteConnection(connection, branch.answerTimeout);
    await branch.begin(this.#definition, this.#savepoints);
    this.#branches.push(branch);
    return branch;
  }

  async #commitOneByOne(branches: Branch[]): Promise<CommitReply> {
    const { readOnly } = this.#definition;
    // A server with no XA END, such as PostgreSQL, can refuse a commit for a deferred constraint, so it goes first.
    branches.sort(
      (a, b) => Number(!!a.resource.twoPhase.demarcation) - Number(!!b.resource.twoPhase.demarcation),
    );
    for (const branch of branches) {
      const reply = await branch.commit();
      if (reply.outcome === 'committed') continue;
      if (readOnly || branch === branches[0]) return reply;
      throw reply.error;
    }
    return { outcome: 'committed' };
  }

  /**
   * Rolls back the branches that are still active: no statement used them, or the commit failed before it reached them.
   */
  #rollBackTheRest(): Promise<unknown> | undefined {
    const rest = this.#branches.filter(({ state }) => state === 'active');
    if (rest.length === 0) return undefined;
    return Promise.all(
      rest.map((branch) =>
        cleanUp('ROLLBACK', branch.rollback()).catch((error: unknown) => branch.connection.abandon(error)),
      ),
    );
  }
}

/** Like `Promise.all`, but waits for every promise to settle before it rejects. */
async function allOf(work: readonly Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(work)) if (result.status === 'rejected') throw result.reason;
}
