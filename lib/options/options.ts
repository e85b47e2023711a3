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

/** An error class, or a synchronous predicate on the error. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- lets a predicate name the error type it expects
export type ErrorMatcher = (abstract new (...args: never[]) => unknown) | ((error: any) => boolean);

/** When and how often to run a failed transaction again. */
export interface RetryOptions {
  /** How many retries may follow the first attempt. */
  readonly count: number;
  /**
   * The first backoff in ms (default 10), which doubles up to a second and is jittered by half.
   * A function gives the exact wait after the failed attempt, counted from 1.
   */
  readonly delay?: number | ((error: unknown, attempt: number) => number);
  /** Which errors to retry. Default: serialization failures and deadlocks. */
  readonly when?: (error: unknown, attempt: number) => boolean;
}

/** The options of `getTransaction()`, where the caller decides how the transaction ends. */
export interface ManualTransactionOptions {
  /** Default: `'REQUIRED'`. */
  readonly propagation?: Spelling<Propagation>;
  /** Default: the server's. */
  readonly isolation?: Spelling<Isolation>;
  /** Makes the database refuse writes in a transaction that this scope begins. */
  readonly readOnly?: boolean;
  /** Milliseconds for each attempt, the wait for a connection included. Default: none. */
  readonly timeout?: number;
  /** `'lazy'` (default) takes a connection with the first statement, `'eager'` at subscription. */
  readonly begin?: 'lazy' | 'eager';
  /** Shown in errors. */
  readonly name?: string;
  /** Rolls back when aborted. The subscriber gets the signal's `reason`. */
  readonly signal?: AbortSignal;
}

/** The options of `transactional()`, `execute()` and `run()`. */
export interface TransactionOptions extends ManualTransactionOptions {
  /** Runs the source again in a fresh transaction. Only the scope that began it retries. */
  readonly retry?: number | RetryOptions;
  /** Exceptions to `noRollbackFor`. The nearest class wins, and rollback wins a tie. */
  readonly rollbackFor?: ErrorMatcher | readonly ErrorMatcher[];
  /** Errors that commit and are then delivered. Default: every error rolls back. */
  readonly noRollbackFor?: ErrorMatcher | readonly ErrorMatcher[];
  /** `'after-commit'` (default) holds values until the scope has ended well. */
  readonly emit?: 'after-commit' | 'immediately';
  /** How many values `'after-commit'` may hold. Default: 100,000. */
  readonly maxBuffered?: number;
}

/** Options that have been checked, spelled one way, and filled in from the defaults. */
export interface ResolvedOptions {
  readonly propagation: Propagation;
  readonly isolation: Isolation | undefined;
  readonly readOnly: boolean;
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
