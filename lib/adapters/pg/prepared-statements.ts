import { randomBytes } from 'node:crypto';
import { sqlStateOf, type WireConnection } from './driver';
import { closeStatement } from './messages';

/** The most statements that one connection keeps. The least recently used is dropped first. */
const MAX_STATEMENTS = 256;
/** The most that one batch names, so that it cannot push out everybody else's. */
const MAX_IN_BATCH = 64;
/**
 * Statements are prepared afresh after this many ms. A statement keeps its parameters' types, and the server
 * silently converts them to a column's new type.
 */
const MAX_AGE = 60_000;
/** A longer text is a generated one, which is unlikely to come again. */
const MAX_TEXT_LENGTH = 16_384;

/**
 * Matches a `*` that stands for columns, so that adding a column changes the result. Some multiplications
 * match too.
 */
const WILDCARD = /\*(?<=(?:select|returning|distinct|all|[,.)/\n])\s*\*)|\btable\b/i;

/**
 * What Bind gives when a statement was prepared for another schema: a changed result type, a statement that
 * was deallocated, and parameter types that no longer fit.
 */
const STALE_STATES = ['0A000', '26000', '42804', '42846', '42883'];
/** A value that does not fit its type: most often just a bad value, but the column may have been widened. */
const DATA_EXCEPTION = '22';

const staleErrors = new WeakSet<object>();
/** The prefix is random because another copy of the library may use the same pool. */
const PREFIX = `rxtx_${randomBytes(4).toString('hex')}_`;
let names = 0;
/** Raised when any connection learns of a schema change, so that the others need not fail to learn it. */
let generation = 0;

export interface Prepared {
  readonly name: string;
  /**
   * The text ends in the name. A pooler that shares statements by their text would otherwise never prepare it
   * afresh.
   */
  readonly text: string;
  readonly hasWildcard: boolean;
  lastUse: number;
}

/** The named statements that `prepare: true` keeps on one connection. */
export class PreparedStatements {
  /** The Close messages for dropped statements, which go in front of a later statement. */
  readonly pendingCloses: Buffer[] = [];
  readonly #wire: WireConnection;
  readonly #byText = new Map<string, Prepared>();
  #generation = generation;
  #expiry = 0;
  #uses = 0;

  constructor(wire: WireConnection) {
    this.#wire = wire;
  }

  /**
   * The statement to send for `text`, if it is to be named. A failure aborts the transaction, so a statement that a new column
   * would break is named only if it `canRestart`.
   */
  find(text: string, canRestart: boolean): Prepared | undefined {
    this.#dropOutdated();
    return this.#use(text, canRestart);
  }

  /** Like `find`, for the texts of one batch. None of those that it names is dropped to make room for another. */
  findAll(texts: readonly string[], canRestart: boolean): Map<string, Prepared | undefined> {
    const found = new Map<string, Prepared | undefined>();
    this.#dropOutdated();
    for (const text of texts) {
      if (found.size < MAX_IN_BATCH && !found.has(text)) found.set(text, this.#use(text, canRestart));
    }
    return found;
  }

  /** Whether the server has had `name` since an earlier exchange. */
  isOnServer(name: string): boolean {
    return this.#wire.parsedStatements?.[name] !== undefined;
  }

  /**
   * Records an error that came before a statement began to run. Returns whether preparing it afresh might
   * help.
   */
  noteRefusal(text: string, error: unknown, wasOnServer: boolean): boolean {
    const state = sqlStateOf(error);
    const isStale = wasOnServer && STALE_STATES.includes(state ?? '');
    const mayBeStale = isStale || (wasOnServer && !!state?.startsWith(DATA_EXCEPTION));
    if (isStale) generation++;
    if (isStale) staleErrors.add(error as object);
    // After a value that it cannot encode, pg closes the statement and goes on thinking that it is there.
    if (mayBeStale || !state) this.#drop(text);
    return mayBeStale;
  }

  #dropOutdated(): void {
    const now = Date.now();
    if (this.#generation === generation && now <= this.#expiry) return;
    for (const known of this.#byText.keys()) this.#drop(known);
    this.#generation = generation;
    this.#expiry = now + MAX_AGE;
  }

  #use(text: string, canRestart: boolean): Prepared | undefined {
    if (text.length > MAX_TEXT_LENGTH || !this.#wire.parsedStatements) return undefined;
    const prepared = this.#byText.get(text) ?? this.#add(text);
    prepared.lastUse = ++this.#uses;
    return canRestart || !prepared.hasWildcard ? prepared : undefined;
  }

  #add(text: string): Prepared {
    if (this.#byText.size >= MAX_STATEMENTS) {
      const [oldest] = [...this.#byText].reduce((a, b) => (a[1].lastUse < b[1].lastUse ? a : b));
      this.#drop(oldest);
    }
    const name = `${PREFIX}${++names}`;
    const prepared = { name, text: `${text}\n-- ${name}`, hasWildcard: WILDCARD.test(text), lastUse: 0 };
    this.#byText.set(text, prepared);
    return prepared;
  }

  #drop(text: string): void {
    const name = this.#byText.get(text)?.name;
    if (name === undefined) return;
    this.#byText.delete(text);
    this.pendingCloses.push(closeStatement(name));
    Reflect.deleteProperty(this.#wire.parsedStatements ?? {}, name);
  }
}

/** Whether `error` came from a statement that was out of date, and has been dropped. */
export function isStaleStatement(error: unknown): boolean {
  return staleErrors.has(error as object);
}
