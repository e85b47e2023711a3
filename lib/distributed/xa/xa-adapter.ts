import { type Observable, repeat, tap } from 'rxjs';
import type { AdapterConnection, ConnectionHost, TransactionAdapter } from '../../core/adapter/adapter';
import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { membersOf } from '../../core/adapter/members';
import { Session } from '../../core/connection/session';
import { Supervisor, UNMANAGED } from '../../core/connection/supervisor';
import { checkOptions } from '../../core/options/checks';
import { type Isolation, ISOLATIONS } from '../../core/options/options';
import { outsideTransaction } from '../../adapters/sql/autocommit-connection';
import { DecisionLog } from './decision-log';
import { type Coordinator, GlobalTransaction } from './global-transaction';
import { recover } from './recovery';
import type { RecoverySettings } from './recovery-pass';
import type { RecoveryReport } from './recovery-report';
import { setUp, type SetupReport } from './setup';
import { AdmissionControl } from './admission-control';
import { LogMovedError, WrongServerError, XaConfigurationError } from './xa-errors';
import {
  failedOverIn,
  KEEP_RECOVERING_CHECKS,
  type KeepRecoveringOptions,
  type RecoverOptions,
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

  #pass(supervisor: Supervisor, failedOver: readonly string[]): Observable<RecoveryReport> {
    return outsideTransaction(supervisor, (borrowOptions) => recover(this.#state, borrowOptions, failedOver));
  }
}
