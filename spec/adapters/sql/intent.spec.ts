import { expect } from 'chai';
import { MYSQL_GRAMMAR } from '../../../lib/adapters/mysql/grammar';
import { PG_GRAMMAR } from '../../../lib/adapters/pg/grammar';
import { hasAny, intentOf, LOOKS_BACK } from '../../../lib/adapters/sql/intent';

const PG = {
  begin: ['BEGIN;', 'begin transaction isolation level read committed read write', 'begin not deferrable'],
  commit: ['END', '/* a /* b */ c */ commit', ';commit and no chain', '--\rcommit'],
  rollback: ['abort', 'ROLLBACK WORK'],
  irregular: [
    "prepare transaction 'x'",
    "select '\\'; commit",
    'select 1 as a$b$; commit; select 1 as c$b$',
    'select $1; end',
    "select e'\\''; commit",
    'create function f() returns int begin atomic select 1; end; commit',
  ],
  'leaves-state': [
    'SET search_path TO a',
    'select pg_try_advisory_lock(1)',
    'create temp table t ()',
    "select set_config('a.b', 'c', false), f(1, true)",
  ],
  'looks-back': ["select currval('s')"],
  plain: [
    '',
    'rollback to savepoint a',
    'rollback transaction to a',
    'set local role a',
    "select set_config('app.tenant', $1, TRUE)",
    'select pg_advisory_xact_lock(1)',
    'do $x$ begin perform $$;$$; end $x$',
    "select E'a''\\'; commit'",
    'select 1 as "; commit"',
    'select case when true then 1\nend',
    'update t set a = 1',
    "select nextval('s'), currval('s')",
    'create function f() returns int begin atomic select case when true then 1 end; end',
  ],
};

const MYSQL = {
  begin: ['start transaction read only', '# why\nbegin'],
  commit: ['/*!50000 commit */', '/*M! COMMIT */'],
  irregular: ['commit release', "xa start 'x'", 'set @@session.autocommit=1', 'select 1--1; commit'],
  'leaves-state': ['use other', 'select 1 into @a', 'lock tables t write', 'set names utf8'],
  'looks-back': ['select LAST_INSERT_ID()', 'show warnings'],
  plain: [
    "select 'a\\'; commit'",
    'select `; commit`, "a@b", @@version',
    'begin not atomic select 1; end',
    'update t set n = last_insert_id(n + 1)',
    'rollback work to a',
  ],
};

function kindOf(text, grammar) {
  const intent = intentOf(text, grammar);
  if (intent.kind !== 'plain') return intent.kind;
  if (hasAny(intent, LOOKS_BACK)) return 'looks-back';
  return hasAny(intent, ['session', 'lock']) ? 'leaves-state' : 'plain';
}

describe('what is read in a text', () => {
  for (const [name, grammar, cases] of [
    ['PostgreSQL', PG_GRAMMAR, PG],
    ['MySQL', MYSQL_GRAMMAR, MYSQL],
  ]) {
    it(`tells commands from comments and quotes as ${name} does`, () => {
      for (const [kind, texts] of Object.entries(cases))
        for (const text of texts) expect(kindOf(text, grammar), text).to.equal(kind);
    });

    it(`reads to the end of a hostile text for ${name}`, () => {
      for (const [start, piece, end] of [
        ["select e'", "\\'", "'"],
        ['select 1', ' /* ', ''],
        ['select 1', ' ', ''],
        ['select 1', ', $a', ''],
      ]) {
        const kind = intentOf(`${start}${piece.repeat(3_000_000)}${end}; commit`, grammar).kind;
        expect(kind, piece).to.equal(piece === ' /* ' ? 'plain' : 'irregular');
      }
    });

    it(`gets through megabytes of ${name}`, () => {
      const values = `('${'x'.repeat(2_000_000)}')${", ('a', 1)".repeat(200_000)}`;
      expect(intentOf(`insert into t values ${values}; commit`, grammar).kind).to.equal('irregular');
    });
  }
});
