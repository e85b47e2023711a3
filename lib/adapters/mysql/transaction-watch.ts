import type { TransactionTrouble } from '../../core/adapter/adapter';
import { type Failure, IllegalTransactionStateError } from '../../core/errors';
import { ERRNO, errnoOf, STATUS, allowsMultipleStatements } from './driver';
import { isPlainStatement, isQuery } from './plain-statement';
import type { ProtocolHandler } from './protocol-handler';

/** How often the session has run each kind of statement, those inside procedures included. */
type Counters = ReadonlyMap<string, string>;

const READ_COUNTERS = "SHOW SESSION STATUS WHERE variable_name LIKE 'Com%' AND value <> '0'";

/**
 * The kinds of statement that end a transaction and can leave a new one open, so that the status does not
 * change.
 */
const CHAINING = /^(?:begin|commit|rollback|lock_tables)$/;
const WRITES = /^(?:insert|update|delete|replace|load)(?:_select|_multi)?$/;
const HARMLESS =
  /^(?:select|do|set_option|call_procedure|compound_sql|empty_query|get_diagnostics|signal|(?:create|drop)_temporary_table|(?:rollback_to_|release_)?savepoint|(?:prepare|execute|dealloc)_\w+|stmt_\w+|show_\w+)$/;

/** The errors with which InnoDB always undoes a whole transaction. */
const ROLLBACK_ERRORS = [ERRNO.deadlock, ERRNO.recordChanged];

/**
 * Follows the server's own account of the transaction. Its status says whether one is open. That cannot
 * tell a deadlock's rollback from DDL that committed and then met a deadlock, nor see a second BEGIN, so
 * around a statement that could do such things the session's statement counters are compared too.
 */
export class TransactionWatch {
  /** True between the adapter's BEGIN and its COMMIT or ROLLBACK. */
  isInTransaction = false;
  /** In an XA branch, the server refuses every statement that would commit, except XA statements. */
  isXaBranch = false;
  readonly #protocol: ProtocolHandler;
  #trouble: TransactionTrouble | undefined;
  /** A statement that could commit has been sent, and what it did is not known yet. */
  #mayHaveCommitted = false;

  constructor(protocol: ProtocolHandler) {
    this.#protocol = protocol;
  }

  get trouble(): TransactionTrouble | undefined {
    const { lost } = this.#protocol;
    return this.#mayHaveCommitted && lost ? { kind: 'committed', cause: lost.error } : this.#trouble;
  }

  isPlain(sql: string | undefined): boolean {
    return sql === undefined || isPlainStatement(sql, allowsMultipleStatements(this.#protocol.native));
  }

  /** The session's counts of writes, as one text. It is empty if the server would not say. */
  async countWrites(): Promise<string> {
    return [...((await this.#readCounters()) ?? [])].filter(([kind]) => WRITES.test(kind)).join();
  }

  /** Runs the exchange of a user's statement, and settles like it once the transaction's state is known. */
  observe<T>(sql: string | undefined, exchange: (protocol: ProtocolHandler) => Promise<T>): Promise<T> {
    if (!this.isPlain(sql)) return this.#observeWithCounters(exchange);
    return exchange(this.#protocol).then(
      (result) => {
        // An older driver keeps no status from a reply with rows, and a write among them may be uncommitted.
        const isUnsure = !this.isInTransaction && !this.#protocol.isStatusCurrent && !isQuery(sql ?? '');
        if (isUnsure || this.#protocol.wasKilled)
          return this.#checkStatus(undefined, undefined).then(() => result);
        this.#assess(undefined, undefined);
        return result;
      },
      async (error: unknown) => {
        await this.#checkStatus(undefined, { error });
        throw error;
      },
    );
  }

  /** A rollback leaves a warning if it could not undo writes to a table that has no transactions. */
  async checkRollback(warnings: number): Promise<void> {
    if (warnings === 0) return;
    this.#mayHaveCommitted = true;
    await this.#findIncompleteRollback();
    this.#mayHaveCommitted = false;
  }

  async #observeWithCounters<T>(exchange: (protocol: ProtocolHandler) => Promise<T>): Promise<T> {
    if (this.isInTransaction && !this.isXaBranch && !(this.#protocol.status & STATUS.autocommit))
      throw needsAutocommit();
    const before = this.isInTransaction ? await this.#readCounters() : undefined;
    this.#mayHaveCommitted ||= this.isInTransaction && !this.#protocol.lost;
    let failure: Failure | undefined;
    try {
      return await exchange(this.#protocol);
    } catch (error) {
      failure = { error };
      throw error;
    } finally {
      // The statement may have been a ROLLBACK, whose warning the next command would replace.
      const mayHaveWarned =
        this.#mayHaveCommitted && !failure && !(this.#protocol.status & STATUS.inTransaction);
      if (mayHaveWarned) await this.#findIncompleteRollback().catch(this.#protocol.lose);
      const after = before && (await this.#readCounters());
      const ran = [...(after ?? [])].flatMap(([kind, count]) => (before?.get(kind) === count ? [] : kind));
      await this.#checkStatus(ran, failure);
    }
  }

  async #checkStatus(ran: readonly string[] | undefined, failure: Failure | undefined): Promise<void> {
    await this.#protocol.refreshStatus().catch(this.#protocol.lose);
    if (this.#protocol.lost) return;
    this.#assess(ran, failure?.error);
    this.#mayHaveCommitted = false;
  }

  async #findIncompleteRollback(): Promise<void> {
    const rows = await this.#protocol.askForRows('SHOW WARNINGS');
    const warning = rows.find(([, code]) => Number(code) === ERRNO.incompleteRollback);
    if (warning) this.#trouble = { kind: 'committed', cause: new Error(String(warning[2])) };
  }

  /**
   * Records whether the transaction has ended, and how. `ran` lists the kinds of statement that the server
   * ran. It is absent after a plain statement, and empty if the server gave no counters.
   */
  #assess(ran: readonly string[] | undefined, cause: unknown): void {
    if (!this.isInTransaction || this.#trouble || !this.#hasEnded(ran, cause)) return;
    const isUndone = this.isXaBranch ? !ranXa(ran) : ran ? wasOnlyUndone(ran, cause) : cause !== undefined;
    this.#trouble = { kind: isUndone ? 'rolled-back' : 'committed', cause };
  }

  #hasEnded(ran: readonly string[] | undefined, cause: unknown): boolean {
    const { status } = this.#protocol;
    if (!(status & STATUS.inTransaction) || errnoOf(cause) === ERRNO.deadlock) return true;
    if (this.isXaBranch) return ranXa(ran);
    // If the statement turned autocommit off, anything that ran after a COMMIT or ROLLBACK has opened a new
    // transaction.
    return ran !== undefined && (!(status & STATUS.autocommit) || ran.some((kind) => CHAINING.test(kind)));
  }

  /** Gives nothing if the server, or a proxy in front of it, keeps no counters. */
  async #readCounters(): Promise<Counters | undefined> {
    const rows = await this.#protocol.askForRows(READ_COUNTERS).catch(() => undefined);
    return rows && new Map(rows.map(([name, count]) => [String(name).slice('Com_'.length), String(count)]));
  }
}

/**
 * The counters have no order, so a write beside a ROLLBACK or an error handler's RESIGNAL may have come
 * after the end, and autocommitted.
 */
function wasOnlyUndone(ran: readonly string[], cause: unknown): boolean {
  const isUndoing = ran.includes('rollback') || ROLLBACK_ERRORS.includes(errnoOf(cause));
  const others = ran.filter((kind) => !HARMLESS.test(kind));
  const hasOnly = (kinds: RegExp): boolean => others.every((kind) => kinds.test(kind));
  return isUndoing && ran.length > 0 && (hasOnly(/^(?:rollback|resignal)$/) || hasOnly(WRITES));
}

function ranXa(ran: readonly string[] | undefined): boolean {
  return ran?.some((kind) => kind.startsWith('xa_') && kind !== 'xa_recover') ?? false;
}

function needsAutocommit(): Error {
  return new IllegalTransactionStateError(
    'With autocommit off, the server does not show whether a statement such as a CALL or DDL ends the ' +
      'transaction, so the statement was not sent. Leave autocommit on: the library begins each ' +
      'transaction itself.',
  );
}
