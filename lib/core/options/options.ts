export const PROPAGATIONS = [
  'REQUIRED',
  'REQUIRES_NEW',
  'NESTED',
  'SUPPORTS',
  'NOT_SUPPORTED',
  'MANDATORY',
  'NEVER',
] as const;

/** From the weakest to the strictest. */
export const ISOLATIONS = [
  'READ_UNCOMMITTED',
  'READ_COMMITTED',
  'REPEATABLE_READ',
  'SNAPSHOT',
  'SERIALIZABLE',
] as const;

/** How a scope relates to a transaction that is already open. */
export type Propagation = (typeof PROPAGATIONS)[number];

/** An isolation level. Each adapter supports some of them. */
export type Isolation = (typeof ISOLATIONS)[number];

type Separated<Name, By extends string> = Name extends `${infer A}_${infer B}` ? `${A}${By}${B}` : Name;
type Spelling<Name extends string> = Separated<Name | Lowercase<Name>, '_' | ' ' | '-'>;

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- lets a callback name the error type it expects, as catchError does
type Thrown = any;

/** An error class, or a synchronous predicate on the error. */
export type ErrorMatcher = (abstract new (...args: never[]) => unknown) | ((error: Thrown) => boolean);

/** When and how often to run a failed transaction again. */
export interface RetryOptions {
  /** How many retries may follow the first attempt. */
  readonly count: number;
  /**
   * The first backoff in ms (default 10), which doubles up to a second and is jittered by half.
   * A function gives the exact wait after the failed attempt, counted from 1.
   */
  readonly delay?: number | ((error: Thrown, attempt: number) => number) | undefined;
  /** Which errors to retry. Default: serialization failures and deadlocks. */
  readonly when?: ((error: Thrown, attempt: number) => boolean) | undefined;
}

/** The options of `getTransaction()`, where the caller decides how the transaction ends. */
export interface ManualTransactionOptions {
  /** Default: `'REQUIRED'`. */
  readonly propagation?: Spelling<Propagation> | undefined;
  /** Default: the server's. */
  readonly isolation?: Spelling<Isolation> | undefined;
  /** Makes the database refuse writes in a transaction that this scope begins. */
  readonly readOnly?: boolean | undefined;
  /** Milliseconds for each attempt, the wait for a connection included. Default: none, or 30,000 on an `XaAdapter`. */
  readonly timeout?: number | undefined;
  /** `'lazy'` (default) takes a connection with the first statement, `'eager'` at subscription. */
  readonly begin?: 'lazy' | 'eager' | undefined;
  /** Shown in errors. */
  readonly name?: string | undefined;
  /** Rolls back when aborted. The subscriber gets the signal's `reason`. */
  readonly signal?: AbortSignal | undefined;
}

/** The options of `transactional()`, `execute()` and `run()`. */
export interface TransactionOptions extends ManualTransactionOptions {
  /** Runs the source again in a fresh transaction. Only the scope that began it retries. */
  readonly retry?: number | RetryOptions | undefined;
  /**
   * Errors that roll back even though `noRollbackFor` matches them. If both options match an error, the class
   * nearest to the error's own wins. If they are equally near, the scope rolls back.
   */
  readonly rollbackFor?: ErrorMatcher | readonly ErrorMatcher[] | undefined;
  /** Errors that commit and are then delivered. Default: every error rolls back. */
  readonly noRollbackFor?: ErrorMatcher | readonly ErrorMatcher[] | undefined;
  /** `'after-commit'` (default) holds values back until the scope has ended without an error. */
  readonly emit?: 'after-commit' | 'immediately' | undefined;
  /** How many values `'after-commit'` may hold. Default: 100,000. */
  readonly maxBuffered?: number | undefined;
}

/** Options that have been checked, spelled one way, and filled in from the defaults. */
export interface ResolvedOptions {
  readonly propagation: Propagation;
  readonly isolation: Isolation | undefined;
  readonly readOnly: boolean;
  /** Where none is set, the adapter's default holds for a scope that begins a transaction. */
  readonly timeout: number | undefined;
  readonly begin: 'lazy' | 'eager';
  readonly name: string | undefined;
  readonly signal: AbortSignal | undefined;
  readonly retry: RetryOptions;
  readonly rollbackFor: readonly ErrorMatcher[];
  readonly noRollbackFor: readonly ErrorMatcher[];
  readonly emit: 'after-commit' | 'immediately';
  readonly maxBuffered: number;
}

/** A scope's options, and the part of them that it set itself. */
export interface ScopeOptions {
  readonly options: ResolvedOptions;
  readonly own: Partial<ResolvedOptions>;
}
