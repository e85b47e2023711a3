import type { Grammar } from '../stand-in/intent';

/** The start of a comment or of something quoted. */
const OPENING = /--|\/\*|["']|(?<![\w$\u0080-\uffff])(?:e'|\$(?:[a-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$)/gi;

/** The statements in such a function body are not run, and its END ends no transaction. */
const ATOMIC_BODY = /\bbegin\s+atomic\b[^]*?(?:;|(?<=atomic))\s*end\b/gi;

export const PG_GRAMMAR: Grammar = {
  codeOf,
  controls:
    /^(?:begin|start transaction|commit|end|abort|prepare transaction|rollback(?!(?: work| transaction)? to\b))\b/,
  leavesState:
    /^(?:set(?! (?:local|transaction|constraints)\b)|listen|prepare|declare|load|create (?:or replace )?(?:global |local )?temp(?:orary)?)\b|\binto temp(?:orary)?\b|\bset_config ?\((?![^()]*, ?true ?\))|\b(?:setseed|pg_(?:try_)?advisory_lock(?:_shared)?) ?\(/,
  looksBack: /^(?!.*\bnextval\b).*\b(?:currval|lastval) ?\(/,
  setsAhead: false,
};

function codeOf(sql: string): string {
  let code = '';
  let position = 0;
  for (;;) {
    OPENING.lastIndex = position;
    const match = OPENING.exec(sql);
    if (!match) return (code + sql.slice(position)).replace(ATOMIC_BODY, '_');
    const [opening] = match;
    code += sql.slice(position, match.index) + (opening === '--' || opening === '/*' ? ' ' : ' _ ');
    position = endOf(opening, sql, match.index + opening.length);
  }
}

function endOf(opening: string, sql: string, from: number): number {
  const marks = opening === '--' ? /[\n\r]/g : opening === '/*' ? /\/\*|\*\//g : /\\[^]|''?/g;
  if (!/^(?:--|\/\*|e')$/i.test(opening)) {
    const closing = sql.indexOf(opening, from);
    return closing < 0 ? sql.length : closing + opening.length;
  }
  marks.lastIndex = from;
  for (let depth = 1, match = marks.exec(sql); match; match = marks.exec(sql)) {
    const [mark] = match;
    if (mark === '/*') depth++;
    else if ((mark === '*/' || mark.length === 1) && --depth === 0) return marks.lastIndex;
  }
  return sql.length;
}
