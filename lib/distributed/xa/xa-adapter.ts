import { type Observable, repeat, tap } from 'rxjs';
import type { AdapterConnection, ConnectionHost, TransactionAdapter } from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { membersOf } from '../../core/adapter/members';
import type { Decision } from '../../core/adapter/two-phase';
import { Session } from '../../core/connection/session';
import { Supervisor, UNMANAGED } from '../../core/connection/supervisor';
import { checkOptions } from '../../core/options/checks';
import { type Isolation, ISOLATIONS } from '../../core/options/options';
import { outsideTransaction } from '../../adapters/sql/autocommit-connection';
import { DecisionLog } from './decision-log';
import { forget } from './forget';
import { type Coordinator, GlobalTransaction } from './global-transaction';
import { type InDoubtBranch, listInDoubt } from './in-doubt';
import {
  anOutcome,
  assumeFinishedIn,
  branchIn,
  failedOverIn,
  type ForgetOptions,
  type InDoubtOptions,
  type RecoverOptions,
  type ResolveOptions,
  resolveOptionsIn,
  resourcesIn,
  transactionIdIn,
} from './operator-options';
import { PrimaryConnections } from './primary-connections';
import { recover } from './recovery';
import type { RecoveryContext, RecoverySettings } from './recovery-pass';
import type { BranchInfo, RecoveryReport } from './recovery-report';
import { resolveBranch } from './resolve';
import { setUp, type SetupReport } from './setup';
import { AdmissionControl } from './admission-control';
import { LogMovedError, WrongServerError, XaConfigurationError } from './xa-errors';
import {
  KEEP_RECOVERING_CHECKS,
  type KeepRecoveringOptions,
  settingsFrom,
  type XaOptions,
} from './xa-options';

const DEFAULT_INTERVAL = 10_000;

/**
 * Commits to several databases and brokers atomically. Give it to a manager, and query its resources as before: each
 * joins the transaction on first use. Run `setup()` at start, and `keepRecovering()` in at least one process.
 */
export class XaAdapter<Key extends string = string> implements TransactionAdapter {
  readonly name: string = 'XA';
  /** The levels that its resources share. One that has no levels, such as a broker, does not count. */
  readonly isolationLevels: readonly Isolation[];
  /** The weakest of its resources' defaults. */
  readonly defaultIsolation: Isolation;
  /** No server can see a deadlock across two of them, so only a timeout ends one. */
  readonly defaultTimeout: number = 30_000;
  /** Inside a savepoint, a statement on a resource that has none fails the transaction. */
  readonly supportsSavepoints: boolean = true;
  readonly acquireTimeout: number;
  readonly #state: Coordinator & RecoverySettings;

  constructor(options: XaOptions<Key>) {
    const settings = settingsFrom(options);
    const { name, resources, recoverAfter } = settings;
    const log = new DecisionLog(settings.log, settings.logDialect, settings.table);
    this.#state = { name, resources, recoverAfter, log, admission: new AdmissionControl(resources) };
    const members = resources.map(({ adapter }) => adapter);
    membersOf.set(this, members);
    this.acquireTimeout = acquireTimeoutOf(settings);
    const isolating = members.filter(({ isolationLevels }) => isolationLevels.length > 0);
    this.isolationLevels = ISOLATIONS.filter((level) =>
      isolating.every(({ isolationLevels }) => isolationLevels.includes(level)),
    );
    const defaults = isolating.map(({ defaultIsolation = 'READ_UNCOMMITTED' }) => defaultIsolation);
    this.defaultIsolation = ISOLATIONS.find((level) => defaults.includes(level)) ?? 'READ_UNCOMMITTED';
  }

  /** The statement that creates the log table, for your own migration tool. */
  get ddl(): string {
    return this.#state.log.ddl;
  }

  /** Checks each server's settings and privileges, and creates the log table unless it is there. Emits once. */
  setup(): Observable<SetupReport> {
    return outsideTransaction(UNMANAGED, (borrowOptions) => setUp(this.#state, borrowOptions));
  }

  /**
   * Finishes the branches that are older than `recoverAfter`, prunes the log, and emits a report. What it could
   * not do is in the report. It errors only if the log table is missing or unusable.
   */
  recover(options?: RecoverOptions<Key>): Observable<RecoveryReport> {
    return this.#pass(UNMANAGED, failedOverIn(options, this.#state.resources)).pipe(
      tap(({ failures }) => {
        const ofLog = failures.find(
          ({ resource, transactionId }) => resource === this.#state.log.resource.key && !transactionId,
        );
        const error = ofLog?.error;
        if (error instanceof XaConfigurationError && !(error instanceof WrongServerError)) throw error;
      }),
    );
  }

  /** Makes a pass now and after every `interval` while it is subscribed, and emits each report. It never errors. */
  keepRecovering(options?: KeepRecoveringOptions): Observable<RecoveryReport> {
    const { interval = DEFAULT_INTERVAL, onError } = checkOptions(
      options,
      KEEP_RECOVERING_CHECKS,
      'options of keepRecovering()',
    );
    const supervisor = new Supervisor(onError);
    return this.#pass(supervisor, []).pipe(
      tap(({ heuristic, failures }) => {
        for (const error of [...heuristic, ...failures.map((failure) => failure.error)])
          supervisor.report(error, 'recovery', undefined);
      }),
      repeat({ delay: interval }),
    );
  }

  /**
   * Emits the branches that are prepared, oldest first, and writes nothing. A healthy commit is among them for a few
   * ms. It errors if a resource cannot be asked, except that a log which is down makes the decisions `'unknown'`.
   */
  inDoubt(options?: InDoubtOptions<Key>): Observable<InDoubtBranch[]> {
    const wanted = resourcesIn(options, this.#state.resources);
    return this.#operate((context) => listInDoubt(context, wanted));
  }

  /**
   * Commits or rolls back one prepared branch now, whatever its age. It errors unless `outcome` is the log's decision,
   * or an option says otherwise. Emits whether this call ended the branch: false if it is not prepared.
   */
  resolve(branch: BranchInfo, outcome: Decision, options?: ResolveOptions): Observable<boolean> {
    const resolution = {
      ...branchIn(branch, this.#state),
      outcome: anOutcome(outcome, 'second argument of resolve()'),
      ...resolveOptionsIn(options),
    };
    return this.#operate((context) => resolveBranch(context, resolution));
  }

  /**
   * Deletes a transaction's row that recovery keeps and reports, as after a heuristic outcome. It errors if a branch
   * may still be prepared. Emits whether there was a row.
   */
  forget(transactionId: string, options?: ForgetOptions): Observable<boolean> {
    const id = transactionIdIn(transactionId, this.#state.name, 'first argument of forget()');
    const assumeFinished = assumeFinishedIn(options);
    return this.#operate((context) => forget(context, id, assumeFinished));
  }

  /** For the manager: whether `member` is one of the resources. */
  covers(member: TransactionAdapter): boolean {
    return this.#state.resources.some(({ adapter }) => adapter === member);
  }

  /** For the manager: a transaction that has no branch yet. */
  connect(host: ConnectionHost): Promise<AdapterConnection> {
    const { borrower } = host as { borrower?: unknown };
    if (borrower instanceof Session) return Promise.resolve(new GlobalTransaction(this.#state, borrower));
    return Promise.reject(
      new TypeError('An XaAdapter takes its connections through a ReactiveTransactionManager.'),
    );
  }

  /** Whether any resource calls `error` transient, or the log's server changed under the transaction. */
  isTransient(error: unknown): boolean {
    return (
      error instanceof LogMovedError ||
      this.#state.resources.some(({ adapter }) => adapter.isTransient?.(error))
    );
  }

  #operate<T>(work: (context: RecoveryContext) => Promise<T>): Observable<T> {
    return outsideTransaction(UNMANAGED, (borrowOptions) =>
      work({ ...this.#state, primaries: new PrimaryConnections(borrowOptions) }),
    );
  }

  #pass(supervisor: Supervisor, failedOver: readonly string[]): Observable<RecoveryReport> {
    return outsideTransaction(supervisor, (borrowOptions) => recover(this.#state, borrowOptions, failedOver));
  }
}
