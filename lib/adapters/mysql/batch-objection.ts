import type { QueryOptions } from 'mysql2';
import { objectToControl } from '../sql/batch-objection';
import { codeOf, matchesInCode, tokensAt } from '../sql/lexer';
import { MYSQL_GRAMMAR } from './grammar';
import { isPlainStatement } from './plain-statement';

/** The statements before which the server commits, by their first tokens. */
const IMPLICIT_COMMIT =
  /^(?:alter|rename|truncate|grant|revoke|lock|unlock|check|optimize|repair|flush|reset|install|uninstall|start|stop|change|backup|cache|load index|analyze (?:\w+ )?tables?|set (?:password|default role)|create(?! (?:or replace )?temporary )|drop(?! temporary | prepare ))(?: |$)/;

/** Why a statement may not be in a batch. What a CALL or an EXECUTE will do cannot be known from its text. */
export function objectToStatement({ sql }: QueryOptions): string | undefined {
  const objection = objectToControl(sql, MYSQL_GRAMMAR);
  if (objection || isPlainStatement(sql, true)) return objection;
  const starts = [0, ...Array.from(matchesInCode(sql, /;/g, MYSQL_GRAMMAR), ({ index }) => index + 1)];
  return starts.some((at) => IMPLICIT_COMMIT.test(codeOf(tokensAt(sql, at, MYSQL_GRAMMAR, 5))))
    ? 'would make the server commit, as DDL does, so nothing was sent. Run it by itself, outside a transaction.'
    : undefined;
}
