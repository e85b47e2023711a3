import type { Isolation } from '../options/options';

/** What differs between the servers' SQL, as far as the stand-in reads it. */
export interface Grammar {
  /** Turns a text into its code: comments become a space, and what is quoted becomes `_`. */
  readonly codeOf: (sql: string) => string;
  /** The start of any statement that begins or ends a transaction. */
  readonly controls: RegExp;
  /** A statement that leaves something on its connection for later ones. */
  readonly leavesState: RegExp;
  /** A statement that asks what an earlier one did on its connection. */
  readonly looksBack: RegExp;
  /** Whether SET TRANSACTION comes before the transaction that it describes. */
  readonly setsAhead: boolean;
}

export interface Modes {
  readonly isolation?: Isolation;
  readonly readOnly?: boolean;
}

/** What a text means for its connection. `'irregular'` is transaction control that no scope can stand for. */
export type Intent =
  | { readonly kind: 'begin' | 'set-modes'; readonly modes: Modes }
  | { readonly kind: 'commit' | 'rollback' | 'irregular' | 'leaves-state' | 'looks-back' | 'plain' };

const BEGIN = /^(?:begin(?: work| transaction)?|start transaction)\b(.*)$/;
const SET_MODES = /^set transaction\b(.+)$/;
const END = /^(commit|end|rollback|abort)(?: work| transaction)?(?: and no chain)?(?: no release)?$/;
const MODE =
  /[ ,]+(?:isolation level (serializable|repeatable read|read (?:un)?committed)|read (only|write)|not deferrable)/gy;

export function intentOf(sql: string, grammar: Grammar): Intent {
  const statements = grammar
    .codeOf(sql)
    .toLowerCase()
    .split(';')
    .map((code) => code.replace(/\s+/g, ' ').trim())
    .filter((code) => code !== '');
  const [first = ''] = statements;
  const regular = statements.length === 1 ? regularControl(first) : undefined;
  if (regular) return regular;

  if (statements.some((code) => grammar.controls.test(code))) return { kind: 'irregular' };
  if (grammar.looksBack.test(first)) return { kind: 'looks-back' };
  return { kind: statements.some((code) => grammar.leavesState.test(code)) ? 'leaves-state' : 'plain' };
}

function regularControl(code: string): Intent | undefined {
  const verb = END.exec(code)?.[1];
  if (verb) return { kind: verb === 'commit' || verb === 'end' ? 'commit' : 'rollback' };
  const begin = BEGIN.exec(code);
  const list = (begin ?? SET_MODES.exec(code))?.[1];
  const modes = list === undefined ? undefined : modesIn(list);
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
  return read === list.length ? modes : undefined;
}
