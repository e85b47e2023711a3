import type { Observable } from 'rxjs';
import type { AdapterConnection, AdapterOptions, TransactionAdapter } from '../../core/adapter/adapter';
import { ADAPTER_CHECKS, acquireTimeoutOf } from '../../core/adapter/adapter-options';
import { batch, type BatchResults } from '../../core/manager/batch';
import {
  aCount,
  aFunction,
  aString,
  checkOptions,
  type Checks,
  invalid,
  oneOf,
  satisfying,
} from '../../core/options/checks';
import { type Isolation, ISOLATIONS } from '../../core/options/options';
import { batchable } from '../../core/statement/batchable';
import { type RecordedCommand, RecordingConnection, CommandLog } from './recording-connection';
import { type Responder, Script } from './script';

/** The options of a `RecordingAdapter`. */
export interface RecordingAdapterOptions extends AdapterOptions {
  /** The errors that `retry` repeats by default. Default: none. */
  readonly isTransient?: ((error: unknown) => boolean) | undefined;
}

interface ResponseOptions {
  /** How many statements it applies to. Default: all. */
  readonly times?: number | undefined;
}

interface CommitOptions {
  /** With `'unknown'`, the reply to COMMIT is lost. Default: `'rolled-back'`. */
  readonly outcome?: 'rolled-back' | 'unknown' | undefined;
}

const CHECKS: Checks<RecordingAdapterOptions> = { ...ADAPTER_CHECKS, isTransient: aFunction };
const RESPONSE_CHECKS: Checks<ResponseOptions> = { times: aCount };
const COMMIT_CHECKS: Checks<CommitOptions> = { outcome: oneOf(['rolled-back', 'unknown'] as const) };
const aMatch = satisfying<string | RegExp>(
  'a string or a RegExp',
  (value) => typeof value === 'string' || value instanceof RegExp,
);

/** An adapter with no database, for unit tests. It records what it is sent, and answers as scripted. */
export class RecordingAdapter implements TransactionAdapter {
  readonly name: string = 'Recording';
  readonly isolationLevels: readonly Isolation[] = ISOLATIONS;
  readonly defaultIsolation: Isolation = 'READ_COMMITTED';
  readonly supportsSavepoints: boolean = true;
  readonly acquireTimeout: number;
  readonly requireTransaction: boolean;
  /** For the manager: the option of that name. */
  readonly isTransient: (error: unknown) => boolean;
  readonly #script = new Script();
  #commandLog = new CommandLog();
  // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- connect() gives nothing else
  readonly #self = this as TransactionAdapter as TransactionAdapter<RecordingConnection>;

  constructor(options?: RecordingAdapterOptions) {
    const checked = checkOptions(options, CHECKS, 'RecordingAdapter options');
    this.acquireTimeout = acquireTimeoutOf(checked);
    this.requireTransaction = checked.requireTransaction ?? false;
    this.isTransient = checked.isTransient ?? (() => false);
  }

  /** Every statement and transaction command so far, in order. */
  get commands(): RecordedCommand[] {
    return [...this.#commandLog.commands];
  }

  /** The texts of `commands`. */
  get log(): string[] {
    return this.#commandLog.commands.map(({ text }) => text);
  }

  /** The statements that succeeded and that a database would have kept, in the order of their commits. */
  get committed(): RecordedCommand[] {
    return [...this.#commandLog.committed];
  }

  /** Records a statement on subscription. Emits what was scripted for it, or else `undefined`. */
  query<Result = unknown>(text: string, values: readonly unknown[] = []): Observable<Result> {
    aString(text, 'first argument of query()');
    if (!Array.isArray(values)) throw invalid('second argument of query()', values, 'an array');
    const copy = Array.from<unknown>(values);
    return batchable(
      this.#self,
      { text, values: copy },
      (connection) => connection.query(text, copy) as Promise<Result>,
    );
  }

  /** Records statements from `query` as the SQL adapters' `batch` would run them, and emits their results. */
  batch<Statements extends readonly Observable<unknown>[]>(
    statements: readonly [...Statements],
  ): Observable<BatchResults<Statements>> {
    return batch(this.#self, statements);
  }

  /** Has `respond` give the result, or a Promise of it, for statements that contain or match `match`. */
  answer(
    match: string | RegExp,
    respond: (values: readonly unknown[], text: string) => unknown,
    options?: ResponseOptions,
  ): void {
    this.#addResponse('answer()', match, aFunction(respond, 'second argument of answer()'), options);
  }

  /** Fails the statements that contain or match `match` with `error`. */
  fail(match: string | RegExp, error: unknown, options?: ResponseOptions): void {
    const respond = (): never => {
      throw error;
    };
    this.#addResponse('fail()', match, respond, options);
  }

  /** Fails the next commit with `error`. Each call is for one commit. */
  failCommit(error: unknown, options?: CommitOptions): void {
    const { outcome = 'rolled-back' } = checkOptions(options, COMMIT_CHECKS, 'failCommit() options');
    this.#script.commitFailures.push({ error, outcome });
  }

  /** Forgets what was recorded and what was scripted. */
  reset(): void {
    this.#commandLog = new CommandLog();
    this.#script.clear();
  }

  /** For the manager: makes a connection. There is no limit to them. */
  connect(): Promise<AdapterConnection> {
    return Promise.resolve(new RecordingConnection(this.#commandLog, this.#script));
  }

  #addResponse(method: string, match: unknown, respond: Responder, options: unknown): void {
    const { times = Infinity } = checkOptions(options, RESPONSE_CHECKS, `${method} options`);
    this.#script.add(aMatch(match, `first argument of ${method}`), respond, times);
  }
}
