import type { Isolation } from '../../core/options/options';
import { codeOf, matchesInCode, type Syntax, type Token, tokensAt } from './lexer';

/**
 * What a statement means for its connection.
 *
 * - `'control'`: it begins or ends a transaction. `'commit'` is set too if it may keep the work.
 * - `'session'`: it leaves something that later statements meet, such as a setting or a temporary table.
 * - `'lock'`: it leaves something that the connection only holds, such as a lock or a LISTEN. `'unlock'` ends that.
 * - `'work'`: in a text of several statements, one of them leaves no session state and no lock.
 * - `'answer'`: it leaves something for the next statement to ask for: a count for FOUND_ROWS(), or an OUT parameter.
 * - `'variable'`: it reads or sets a user variable.
 * - `'last-id'`, `'found-rows'`, `'row-count'`, `'warnings'`: it asks that of an earlier statement.
 * - `'draws-id'`: it draws from a sequence, so its `'last-id'` needs no earlier statement.
 */
export type Trait =
  | 'control'
  | 'commit'
  | 'session'
  | 'lock'
  | 'unlock'
  | 'work'
  | 'answer'
  | 'variable'
  | 'last-id'
  | 'found-rows'
  | 'row-count'
  | 'warnings'
  | 'draws-id';

/** The traits that ask about an earlier statement. */
export const LOOKS_BACK: readonly Trait[] = ['last-id', 'found-rows', 'row-count', 'warnings'];

export interface Modes {
  readonly isolation?: Isolation;
  readonly readOnly?: boolean;
}

/** What a text means for its connection. */
export interface Intent {
  /**
   * `'irregular'` is transaction control that a scope cannot emulate, such as COMMIT AND CHAIN or a BEGIN
   * among other statements.
   */
  readonly kind: 'begin' | 'set-modes' | 'commit' | 'rollback' | 'irregular' | 'plain';
  readonly modes?: Modes;
  readonly traits: ReadonlySet<Trait>;
  /**
   * The settings that the text changes until the transaction ends. `undefined` is a setting whose name is
   * computed.
   */
  readonly localSettings: readonly (string | undefined)[];
  /** The text only gives constant values to settings, so it would do the same on another connection. */
  readonly isRepeatable: boolean;
}

/** One statement, while it is being read. */
export interface ParsedStatement {
  readonly sql: string;
  readonly values: unknown;
  readonly head: readonly Token[];
  readonly code: string;
  readonly traits: Set<Trait>;
  readonly localSettings: (string | undefined)[];
  /**
   * The statement has opened the body of a function. The statements up to the next END belong to that body
   * and are not run.
   */
  opensBody: boolean;
}

/** What differs between the servers' SQL, as far as the library reads it. Its patterns see tokens and single spaces. */
export interface Grammar extends Syntax {
  /**
   * A global pattern. It matches a `;` that something follows, and the keywords that matter anywhere in a
   * statement.
   */
  readonly keywords: RegExp;
  /**
   * The transaction control that a scope can emulate. Each pattern matches a whole statement. In `begin` and
   * `set-modes`, the first group is the list of modes.
   */
  readonly regular: Readonly<Record<'begin' | 'set-modes' | 'commit' | 'rollback', RegExp>>;
  readonly repeatable: RegExp;
  /** Whether SET TRANSACTION comes before the transaction that it describes. */
  readonly setsModesBeforeBegin: boolean;
  /** Whether a rollback undoes a change of the session's settings. */
  readonly rollsBackSettings: boolean;
  readHead(statement: ParsedStatement): void;
  readKeyword(statement: ParsedStatement, match: RegExpExecArray): void;
}

export const PLAIN: Intent = { kind: 'plain', traits: new Set(), localSettings: [], isRepeatable: false };

/** How many tokens are read at the start of a statement: enough for the longest BEGIN. */
const HEAD_TOKENS = 32;

/**
 * The first word of most statements. Such a statement is plain unless it has one of the grammar's keywords.
 */
const ORDINARY = /^\s*(?:select|insert|update|delete|with)[ \n]/i;

const MODE =
  /(?: ,)? (?:isolation level (serializable|repeatable read|read (?:un)?committed)|read (only|write)|not deferrable)/gy;

/** `values` are the statement's parameters. */
export function intentOf(sql: string, grammar: Grammar, values?: unknown): Intent {
  grammar.keywords.lastIndex = 0;
  if (ORDINARY.test(sql) && !grammar.keywords.test(sql)) return PLAIN;

  const traits = new Set<Trait>();
  const localSettings: (string | undefined)[] = [];
  let first: ParsedStatement | undefined;
  let count = 0;
  let hasRolledBack = false;
  let isRepeatable = true;
  for (const statement of statementsOf(sql, grammar, values, localSettings)) {
    first ??= statement;
    count++;
    // What follows a ROLLBACK autocommits.
    if (hasRolledBack) traits.add('commit');
    hasRolledBack ||= statement.traits.has('control') && /^(?:rollback|abort)/.test(statement.code);
    if (!statement.traits.has('session') && !statement.traits.has('lock')) traits.add('work');
    isRepeatable &&=
      statement.traits.has('session') && isWhole(statement) && grammar.repeatable.test(statement.code);
    if (statement.traits.has('draws-id')) statement.traits.delete('last-id');
    for (const trait of statement.traits) if (count === 1 || !LOOKS_BACK.includes(trait)) traits.add(trait);
  }

  const whole = count === 1 && first && isWhole(first) ? first.code : '';
  const regular = regularControl(whole, grammar);
  // MySQL's SET TRANSACTION is used up by the next transaction.
  if (regular) traits.delete('session');
  const kind = regular ?? { kind: traits.has('control') ? 'irregular' : 'plain' };
  return {
    ...kind,
    traits,
    localSettings,
    isRepeatable: isRepeatable && traits.has('session'),
  };
}

export function hasAny({ traits }: Intent, wanted: readonly Trait[]): boolean {
  return traits.size > 0 && wanted.some((trait) => traits.has(trait));
}

/** Yields each statement that would run, once all its keywords have been read. */
function* statementsOf(
  sql: string,
  grammar: Grammar,
  values: unknown,
  localSettings: (string | undefined)[],
): Generator<ParsedStatement> {
  let isInBody = false;
  const start = (at: number): ParsedStatement | undefined => {
    const head = tokensAt(sql, at, grammar, HEAD_TOKENS);
    const isSkipped = isInBody || head.length === 0;
    if (head[0]?.text === 'end') isInBody = false;
    if (isSkipped) return undefined;
    const traits = new Set<Trait>();
    const statement = { sql, values, head, code: codeOf(head), traits, localSettings, opensBody: false };
    grammar.readHead(statement);
    return statement;
  };

  let current = start(0);
  for (const match of matchesInCode(sql, grammar.keywords, grammar)) {
    if (match[0] !== ';') {
      if (current && !current.opensBody) grammar.readKeyword(current, match);
      continue;
    }
    if (current) yield current;
    isInBody ||= current?.opensBody === true;
    current = start(match.index + 1);
  }
  if (current) yield current;
}

function isWhole({ head }: ParsedStatement): boolean {
  return head.length < HEAD_TOKENS;
}

function regularControl(code: string, { regular }: Grammar): Pick<Intent, 'kind' | 'modes'> | undefined {
  if (regular.commit.test(code)) return { kind: 'commit' };
  if (regular.rollback.test(code)) return { kind: 'rollback' };
  const begin = regular.begin.exec(code);
  const match = begin ?? regular['set-modes'].exec(code);
  const modes = match ? modesIn(match[1] ?? '') : undefined;
  return modes && { kind: begin ? 'begin' : 'set-modes', modes };
}

/** Gives nothing if the list has a mode that scopes lack. */
function modesIn(list: string): Modes | undefined {
  let modes: Modes = {};
  let read = 0;
  for (const [mode, level, access] of list.matchAll(MODE)) {
    read += mode.length;
    if (level) modes = { ...modes, isolation: level.toUpperCase().replace(' ', '_') as Isolation };
    if (access) modes = { ...modes, readOnly: access === 'only' };
  }
  return read === list.length && !list.startsWith(' ,') ? modes : undefined;
}
