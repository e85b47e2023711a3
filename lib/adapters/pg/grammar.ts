import type { Grammar, ParsedStatement, Trait } from '../sql/intent';
import { codeOf, type Token, tokensAt } from '../sql/lexer';
import { PG_SYNTAX } from './syntax';

const HEADS: readonly (readonly [RegExp, ...Trait[]])[] = [
  [/^(?:(?:commit|end)(?: |$)|prepare transaction (?:e )?_)/, 'control', 'commit'],
  [/^(?:begin|start transaction|abort|rollback(?!(?: work| transaction)? to ))(?: |$)/, 'control'],
  [/^(?:set (?!(?:local|transaction|constraints) (?!\.))|(?:prepare|load|reset|discard) )/, 'session'],
  [/^(?:create (?:or replace )?(?:global |local )?temp(?:orary)? |declare .* with hold for )/, 'session'],
  [/^listen /, 'lock'],
  [/^unlisten /, 'unlock'],
];

const CALLS: readonly (readonly [RegExp, Trait])[] = [
  [/^setseed$/, 'session'],
  [/^pg_(?:try_)?advisory_lock/, 'lock'],
  [/^pg_advisory_unlock/, 'unlock'],
  [/^(?:curr|last)val$/, 'last-id'],
  [/^nextval$/, 'draws-id'],
];

/** The settings that SET has a special syntax for, such as SET TIME ZONE. */
const SPECIAL_SETTINGS: readonly (readonly [RegExp, ...string[]])[] = [
  [/^session authorization /, 'role', 'session_authorization'],
  [/^role (?!\.)/, 'role'],
  [/^time zone /, 'timezone'],
  [/^schema _/, 'search_path'],
  [/^names(?: _| default|$)/, 'client_encoding'],
  [/^xml option /, 'xmloption'],
  [/^transaction /],
];

/** How many tokens of a set_config() call are read. A longer call is assumed to change the session. */
const CALL_TOKENS = 64;

export const PG_GRAMMAR: Grammar = {
  ...PG_SYNTAX,
  keywords:
    /;(?=\s*\S)|\b(?:set_config|setseed|pg_(?:try_)?advisory_(?:un)?lock\w*|(?:curr|last|next)val|temp(?:orary)?(?=[\s/"-])|begin|commit)\b/gi,
  regular: {
    begin: /^(?:begin(?: work| transaction)?|start transaction)( .*)?$/,
    'set-modes': /^set transaction( .+)$/,
    commit: /^(?:commit|end)(?: work| transaction)?(?: and no chain)?$/,
    rollback: /^(?:rollback|abort)(?: work| transaction)?(?: and no chain)?$/,
  },
  repeatable:
    /^(?:re)?set |^select(?:(?: ,)? (?:pg_catalog \. )?set_config \( (?:_|\$\d+) , (?:_|\$\d+) , false \))+$/,
  setsModesBeforeBegin: false,
  rollsBackSettings: true,
  readHead,
  readKeyword,
};

function readHead({ head, code, traits, localSettings }: ParsedStatement): void {
  for (const trait of HEADS.find(([pattern]) => pattern.test(code))?.slice(1) ?? [])
    traits.add(trait as Trait);
  if (/^set local (?!\.)/.test(code)) localSettings.push(...settingsSetBy(head.slice(2)));
  if (
    code.startsWith('do ') &&
    head.some(({ quoted }) => quoted && /\bset(?:_config|\s+local)\b/i.test(quoted))
  )
    localSettings.push(undefined);
}

function readKeyword(statement: ParsedStatement, { 0: keyword, index }: RegExpExecArray): void {
  const { sql, code, traits } = statement;
  const word = keyword.toLowerCase();
  const tokens = tokensAt(sql, index, PG_SYNTAX, word === 'set_config' ? CALL_TOKENS : 3);
  const next = tokens[1]?.text;
  if (word === 'begin') {
    const isRoutine = /^create (?:or replace )?(?:function|procedure) /.test(code);
    statement.opensBody = isRoutine && next === 'atomic' && tokens[2]?.text !== 'end';
  } else if (word === 'commit') {
    // A temporary table that is ON COMMIT DROP.
    if (next === 'drop' && code.startsWith('create ')) traits.delete('session');
  } else if (word.startsWith('temp')) {
    const isTarget = /\binto\s+(?:(?:global|local)\s+)?$/i.test(sql.slice(Math.max(index - 32, 0), index));
    if (isTarget && !code.startsWith('insert ')) traits.add('session');
  } else if (next === '(') {
    const trait = CALLS.find(([pattern]) => pattern.test(word))?.[1];
    if (trait) traits.add(trait);
    else readSetConfig(statement, argumentsIn(tokens.slice(2)));
  }
}

function readSetConfig(
  { values, traits, localSettings }: ParsedStatement,
  [name, , isLocal]: Token[][],
): void {
  const lasting = String(constantOf(isLocal, values));
  if (!/^(?:t|true|on|1)$/i.test(lasting)) traits.add('session');
  if (/^(?:f|false|off|0)$/i.test(lasting)) return;
  const setting = constantOf(name, values);
  localSettings.push(typeof setting === 'string' ? setting : undefined);
}

/** The arguments that are complete in `tokens`, which start after a call's opening parenthesis. */
function argumentsIn(tokens: readonly Token[]): Token[][] {
  const complete: Token[][] = [];
  let current: Token[] = [];
  let depth = 0;
  for (const token of tokens) {
    const { text } = token;
    if (depth === 0 && (text === ',' || text === ')')) {
      complete.push(current);
      if (text === ')') break;
      current = [];
    } else {
      depth += Number(text === '(' || text === '[') - Number(text === ')' || text === ']');
      current.push(token);
    }
  }
  return complete;
}

/** The value of an argument that is a string, a boolean or a parameter, with or without a cast. */
function constantOf([token, ...rest]: Token[] = [], values: unknown): string | boolean | undefined {
  if (!token || !/^(?:: : \w+)?$/.test(codeOf(rest))) return undefined;
  const { text, quoted } = token;
  if (quoted) return quoted.startsWith("'") ? quoted.slice(1, -1) : undefined;
  if (text === 'true' || text === 'false') return text === 'true';
  if (!/^\$\d+$/.test(text) || !Array.isArray(values)) return undefined;
  const value: unknown = values[Number(text.slice(1)) - 1];
  return typeof value === 'string' || typeof value === 'boolean' ? value : undefined;
}

/** `tokens` are those after SET LOCAL. */
function settingsSetBy(tokens: readonly Token[]): (string | undefined)[] {
  const code = codeOf(tokens);
  const known = SPECIAL_SETTINGS.find(([pattern]) => pattern.test(code));
  if (known) return known.slice(1) as string[];
  const length = /^\S+(?: \. \S+)*(?= (?:to|=|from) )/.exec(code)?.[0].split(' ').length;
  const parts = tokens.slice(0, length).map(({ text, quoted }) => quoted?.slice(1, -1) ?? text);
  return [length === undefined ? undefined : parts.join('')];
}
