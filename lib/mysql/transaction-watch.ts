import type { TransactionTrouble } from '../adapter/adapter';
import type { Failure } from '../errors';
import { ERRNO, errnoOf, STATUS } from './driver';
import { isPlainStatement } from './plain-statement';
import type { Wire } from './wire';

/** How often the session has run each kind of statement, those inside procedures included. */
type Counters = ReadonlyMap<string, string>;

const READ_COUNTERS = "SHOW SESSION STATUS WHERE variable_name LIKE 'Com%' AND value <> '0'";

/** Kinds that end a transaction and can leave a new one open, so that the status does not change. */
const CHAINS = /^(?:begin|commit|rollback|lock_tables)$/;
const WRITES = /^(?:insert|update|delete|replace|load)(?:_select|_multi)?$/;
const INERT =
  /^(?:select|do|set_option|call_procedure|compound_sql|empty_query|get_diagnostics|(?:rollback_to_|release_)?savepoint|(?:prepare|execute|dealloc)_\w+|stmt_\w+|show_\w+)$/;

/** The errors with which InnoDB may undo a whole transaction. */
const UNDOING = [ERRNO.deadlock, ERRNO.lockWaitTimeout, ERRNO.lockTableFull, ERRNO.recordChanged];

/**
 * Follows the server's own account of the transaction. Its status says whether one is open. That cannot
 * tell a deadlock's rollback from DDL that committed and then met a deadlock, nor see a second BEGIN, so
 * around a statement that could do such things the session's statement counters are compared too.
 */
export class TransactionWatch {
  /** Between our BEGIN and our COMMIT or ROLLBACK. */
  isInTransaction = false;
  readonly #wire: Wire;
  #trouble: TransactionTrouble | undefined;
  /** A statement that could commit has been sent, and what it did is not known yet. */
  #isAtRisk = false;

  constructor(wire: Wire) {
    this.#wire = wire;
  }

  get trouble(): TransactionTrouble | undefined {
    const { lost } = this.#wire;
    return this.#isAtRisk && lost ? { kind: 'committed', cause: lost.error } : this.#trouble;
  }

  /** Runs the exchange of a user's statement, and settles like it once the transaction's state is known. */
  async observe<T>(sql: string | undefined, exchange: () => Promise<T>): Promise<T> {
    const isPlain = sql === undefined || isPlainStatement(sql, !!this.#wire.native.config.multipleStatements);
    const before = this.isInTransaction && !isPlain ? await this.#readCounters() : undefined;
    this.#isAtRisk ||= this.isInTransaction && !isPlain && !this.#wire.lost;
    let failure: Failure | undefined;
    try {
      return await exchange();
    } catch (error) {
      failure = { error };
      throw error;
    } finally {
      if (isPlain && !failure && !this.#wire.wasKilled) this.#assess(undefined, undefined);
      else await this.#lookInto(isPlain, before, failure);
    }
  }

  /** A rollback leaves a warning if it could not undo writes to a table that has no transactions. */
  async checkRollback(warnings: number): Promise<void> {
    if (warnings === 0) return;
    this.#isAtRisk = true;
    const rows = await this.#wire.ask<[unknown, unknown, unknown][]>('SHOW WARNINGS');
    this.#isAtRisk = false;
    const warning = rows.find(([, code]) => Number(code) === ERRNO.incompleteRollback);
    if (warning) this.#trouble = { kind: 'committed', cause: new Error(String(warning[2])) };
  }

  async #lookInto(
    isPlain: boolean,
    before: Counters | undefined,
    failure: Failure | undefined,
  ): Promise<void> {
    const after = before && (await this.#readCounters());
    await this.#wire.refreshStatus().catch(this.#wire.lose);
    if (this.#wire.lost) return;
    const ran = [...(after ?? [])].flatMap(([kind, count]) => (before?.get(kind) === count ? [] : kind));
    this.#assess(isPlain ? undefined : ran, failure?.error);
    this.#isAtRisk = false;
  }

  /** `ran` lists the kinds of statement that the server ran. It is empty if the server would not say. */
  #assess(ran: readonly string[] | undefined, cause: unknown): void {
    if (!this.isInTransaction || this.#trouble || !this.#hasEnded(ran ?? [], cause)) return;
    const isUndone = ran ? wasOnlyUndone(ran, cause) : cause !== undefined;
    this.#trouble = { kind: isUndone ? 'rolled-back' : 'committed', cause };
  }

  #hasEnded(ran: readonly string[], cause: unknown): boolean {
    const { status } = this.#wire;
    if (!(status & STATUS.inTransaction) || errnoOf(cause) === ERRNO.deadlock) return true;
    // With autocommit off, whatever follows an implicit commit opens a new transaction.
    return status & STATUS.autocommit ? ran.some((kind) => CHAINS.test(kind)) : !ran.every(cannotCommit);
  }

  /** Gives nothing if the server, or a proxy in front of it, keeps no counters. */
  async #readCounters(): Promise<Counters | undefined> {
    const rows = await this.#wire.ask<[unknown, unknown][]>(READ_COUNTERS).catch(() => undefined);
    return rows && new Map(rows.map(([name, count]) => [String(name).slice('Com_'.length), String(count)]));
  }
}

function cannotCommit(kind: string): boolean {
  return INERT.test(kind) || WRITES.test(kind);
}

/** The counters have no order, so a write beside a ROLLBACK may have come after it, and autocommitted. */
function wasOnlyUndone(ran: readonly string[], cause: unknown): boolean {
  if (ran.includes('rollback')) return ran.every((kind) => kind === 'rollback' || INERT.test(kind));
  return ran.length > 0 && ran.every(cannotCommit) && UNDOING.includes(errnoOf(cause));
}
