import type { Grammar, ParsedStatement, Trait } from '../sql/intent';
import { codeOf, tokensAt } from '../sql/lexer';
import { MYSQL_SYNTAX } from './syntax';

const HEADS: readonly (readonly [RegExp, Trait])[] = [
  [/^(?:begin(?: work)?$|(?:start transaction|commit|xa|rollback(?!(?: work)? to ))(?: |$))/, 'control'],
  [
    /^(?:set(?! statement )|use|lock|flush|backup|handler|prepare|create (?:or replace )?temporary) /,
    'session',
  ],
  [/^(?:show (?:count \( \* \) )?(?:warnings|errors)|get (?:current )?diagnostics)(?: |$)/, 'warnings'],
];

/** Each pattern is matched against the tokens that start at a keyword. */
const KEYWORDS: readonly (readonly [RegExp, Trait])[] = [
  [/^get_lock \(/, 'lock'],
  [/^release_\w+ \(/, 'unlock'],
  [/^sql_calc_found_rows/, 'answer'],
  [/^(?:last_insert_id \( \)|lastval \(|previous value for|@ @ (?:identity|last_insert_id))/, 'last-id'],
  [/^found_rows \( \)/, 'found-rows'],
  [/^row_count \( \)/, 'row-count'],
  [/^@ @ (?:warning|error)_count/, 'warnings'],
];

export const MYSQL_GRAMMAR: Grammar = {
  ...MYSQL_SYNTAX,
  keywords:
    /;(?=\s*\S)|@(?:@(?=identity|last_insert_id|warning_count|error_count)|(?<!@@)(?!@))|\b(?:get_lock|release_(?:lock|all_locks)|(?:sql_calc_)?found_rows|last_insert_id|row_count|lastval|previous|autocommit)\b/gi,
  regular: {
    begin: /^(?:begin(?: work)?|start transaction( read (?:only|write))?)$/,
    'set-modes': /^set transaction( .+)$/,
    commit: /^commit(?: work)?(?: and no chain)?(?: no release)?$/,
    rollback: /^rollback(?: work)?(?: and no chain)?(?: no release)?$/,
  },
  repeatable: /^(?:use |set (?!.*\(|.*= [^,]*@))/,
  setsModesBeforeBegin: true,
  rollsBackSettings: false,

  readHead({ code, traits }: ParsedStatement): void {
    const trait = HEADS.find(([pattern]) => pattern.test(code))?.[1];
    if (trait) traits.add(trait);
  },

  readKeyword({ sql, code, traits }: ParsedStatement, { 0: keyword, index }: RegExpExecArray): void {
    if (keyword === '@') {
      traits.add(code.startsWith('call ') ? 'answer' : 'variable');
      if (!traits.has('session') && isAssigned(sql, index)) traits.add('session');
      return;
    }
    const phrase = codeOf(tokensAt(sql, index, MYSQL_SYNTAX, 3));
    const isUserVariable = sql[index - 1] === '@' && sql[index - 2] !== '@';
    if (code.startsWith('set ') && /^autocommit (?:: )?=/.test(phrase) && !isUserVariable)
      traits.add('control');
    const trait = KEYWORDS.find(([pattern]) => pattern.test(phrase))?.[1];
    if (trait) traits.add(trait);
  },
};

/** Whether the user variable at `at` is given a value, other than by SET. */
function isAssigned(sql: string, at: number): boolean {
  if (/\binto\s*$/i.test(sql.slice(Math.max(at - 32, 0), at))) return true;
  return /^@ \S+ : =/.test(codeOf(tokensAt(sql, at, MYSQL_SYNTAX, 4)));
}
