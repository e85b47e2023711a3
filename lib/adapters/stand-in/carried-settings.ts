import type { Grammar, Intent } from '../sql/intent';
import { tokensAt } from '../sql/lexer';
import type { StandInRequest } from './request';

/** SAVEPOINT, RELEASE and ROLLBACK TO have at most this many words. */
const SAVEPOINT_TOKENS = 6;

/**
 * With the plain driver, a setting outlives the transaction that made it. A virtual connection gives its real
 * connection back when its transaction ends, so it records the settings of that transaction and repeats them
 * on a pinned connection.
 */
export class CarriedSettings<Native> {
  readonly #grammar: Grammar;
  /** The settings, and between them the names of the savepoints that are open. */
  #entries: (StandInRequest<Native, unknown> | string)[] = [];

  constructor(grammar: Grammar) {
    this.#grammar = grammar;
  }

  get isEmpty(): boolean {
    return this.#entries.every((entry) => typeof entry === 'string');
  }

  take(): StandInRequest<Native, unknown>[] {
    return this.#entries.splice(0).filter((entry) => typeof entry !== 'string');
  }

  /** Records a statement of the transaction as it is issued. */
  note(request: StandInRequest<Native, unknown>, { kind, isRepeatable }: Intent): void {
    if (isRepeatable && request.isRepeatable) this.#entries.push(request);
    else if (!this.#grammar.rollsBackSettings) return;
    else if (kind === 'rollback' || (kind === 'commit' && this.isEmpty)) this.#entries = [];
    else this.#noteSavepoint(request.sql);
  }

  noteFailure(request: StandInRequest<Native, unknown>, { kind }: Intent): void {
    const isUndone = kind === 'commit' && this.#grammar.rollsBackSettings;
    this.#entries = isUndone ? [] : this.#entries.filter((entry) => entry !== request);
  }

  #noteSavepoint(sql: string): void {
    const verb = tokensAt(sql, 0, this.#grammar, 1)[0]?.text;
    if (verb !== 'savepoint' && verb !== 'release' && verb !== 'rollback') return;
    const last = tokensAt(sql, 0, this.#grammar, SAVEPOINT_TOKENS).at(-1);
    const name = last?.quoted?.slice(1, -1) ?? last?.text ?? '';
    const at = this.#entries.lastIndexOf(name);
    if (verb === 'savepoint') this.#entries.push(name);
    else if (at >= 0 && verb === 'rollback') this.#entries.length = at + 1;
    else if (at >= 0)
      this.#entries = this.#entries.filter((entry, index) => index < at || typeof entry !== 'string');
  }
}
