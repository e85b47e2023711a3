import { expect } from 'chai';
import fc from 'fast-check';
import { MYSQL_GRAMMAR } from '../../lib/adapters/mysql/grammar';
import { isPlainStatement } from '../../lib/adapters/mysql/plain-statement';
import { PG_GRAMMAR } from '../../lib/adapters/pg/grammar';
import { intentOf } from '../../lib/adapters/sql/intent';
import { setUp } from '../support/fixture';
import * as mysql from '../support/mysql';
import { value } from '../support/observe';

const SEED = Number(process.env.PROPERTY_SEED ?? 1);
const RUNS = 5 * Number(process.env.PROPERTY_RUNS ?? 200);

const oneOf = (texts: string) => fc.constantFrom(...texts.split('|'));
const joined = (parts: fc.Arbitrary<string[]>, separator = '') => parts.map((all) => all.join(separator));

/**
 * Texts of up to three statements. What stands in their quotes and comments is not escaped, so it may well end them:
 * only the server knows which of it is code.
 */
function texts(dialect: {
  controls: string;
  others: string;
  quotes: string[];
  comments: string[];
  atoms: string;
}) {
  const atom = fc.oneof(
    oneOf('; commit|; begin|;rollback;|; commit; select |a| '),
    oneOf(`'|''|"|\\|\\'|\n|\r|--|-- |/*|*/|;|é|${dialect.atoms}`),
  );
  const wrapped = (patterns: string[]) =>
    fc
      .tuple(fc.constantFrom(...patterns), joined(fc.array(atom, { maxLength: 3 })))
      .map(([pattern, inner]) => pattern.replace('…', () => inner));
  const gap = fc.oneof(
    { weight: 4, arbitrary: oneOf(' |\n|\t|  ') },
    { weight: 1, arbitrary: wrapped(dialect.comments) },
  );
  const spelt = (phrases: string) =>
    oneOf(phrases).chain((phrase) =>
      joined(
        fc.tuple(
          gap,
          ...phrase.split(' ').flatMap((word) => [fc.constantFrom(word, word.toUpperCase()), gap]),
        ),
      ),
    );
  const select = joined(
    fc.tuple(
      gap,
      fc.constant('select '),
      joined(fc.array(wrapped(dialect.quotes), { minLength: 1, maxLength: 2 }), ', '),
      gap,
    ),
  );
  const statement = fc.oneof(select, select, spelt(dialect.controls), spelt(dialect.others));
  return joined(fc.tuple(joined(fc.array(statement, { minLength: 1, maxLength: 3 }), ';'), oneOf('|;|; ')));
}

/** What the server made of a text. `ran` lists the statements that began or ended a transaction. */
interface Verdict {
  failed: boolean;
  ran: string[];
}

async function forAll(
  arbitrary: fc.Arbitrary<string>,
  grammar,
  judge: (text: string) => Promise<Verdict>,
  more?,
) {
  const seen = { control: 0, hidden: 0, regular: 0 };
  const property = fc.asyncProperty(arbitrary, async (text) => {
    const { failed, ran } = await judge(text);
    const intent = intentOf(text, grammar);
    const isControl = intent.kind !== 'plain' && intent.kind !== 'set-modes';
    if (ran.length > 0 || !failed) expect(isControl, `the server ran [${ran}]`).to.equal(ran.length > 0);
    // A scope stands in for these, and the server never sees them.
    const isRegular = isControl && intent.kind !== 'irregular';
    if (isRegular && !failed) expect(ran).to.eql([intent.kind]);
    more?.(text, ran, intent);
    seen.control += Number(ran.length > 0);
    seen.regular += Number(isRegular && !failed);
    seen.hidden += Number(!failed && !isControl && /; ?(commit|begin|rollback)/.test(text));
  });
  await fc.assert(property, { seed: SEED, numRuns: RUNS });
  for (const [kind, count] of Object.entries(seen))
    expect(count, `texts that are ${kind}`).to.be.above(RUNS / 100);
}

describe('what is read in a random PostgreSQL text', () => {
  it('agrees with the server on whether it begins or ends a transaction', async function () {
    this.timeout(RUNS * 60);
    const arbitrary = texts({
      controls:
        'begin|begin work|start transaction read only|begin isolation level serializable , deferrable|commit|end transaction|commit and chain|rollback|abort work|rollback and no chain',
      others:
        'rollback to own|rollback transaction to savepoint own|savepoint commit|select 1 as end|select case when true then 1 end|select 1 as a$$|create or replace function pg_temp.f() returns int begin atomic select 1 ; end|create or replace procedure pg_temp.p() begin atomic end',
      quotes: ["'…'", "e'…'", "E'a'\n'…'", "u&'…'", '$$…$$', '$a$…$a$', '1 as "a…"', "name'…'"],
      comments: ['/*…*/', '/* /*…*/ */', '--…\n'],
      atoms: "$$|$a$|e'|$",
    });
    const client = await setUp().pool.connect();
    const tags: string[] = [];
    client.connection.on('commandComplete', ({ text }) => tags.push(text));
    const judge = async (text: string) => {
      // The savepoint is gone if the transaction is another, which the tag ROLLBACK alone does not tell.
      await client.query('begin; savepoint own');
      tags.length = 0;
      const failed = await client.query(text).then(
        () => false,
        () => true,
      );
      const ran = tags.flatMap(
        (tag) => ({ BEGIN: 'begin', 'START TRANSACTION': 'begin', COMMIT: 'commit' })[tag] ?? [],
      );
      const isSame = await client.query('rollback to own').then(
        () => true,
        () => false,
      );
      await client.query('rollback');
      return { failed, ran: isSame || ran.includes('commit') ? ran : [...ran, 'rollback'] };
    };
    const mayCommit = (_text, ran, { traits }) =>
      ran.includes('commit') && expect(traits).to.include('commit');
    await forAll(arbitrary, PG_GRAMMAR, judge, mayCommit).finally(() => client.release(true));
  });
});

mysql.describeMysql('what is read in a random MySQL text', () => {
  it('agrees with the server on whether it begins or ends a transaction', async function () {
    this.timeout(RUNS * 60);
    const arbitrary = texts({
      controls:
        'begin|begin work|start transaction read only|start transaction with consistent snapshot|commit|commit work and chain|commit no release|rollback|rollback and no chain|/*! commit */|/*!50000 rollback */',
      others:
        'rollback to own|rollback work to savepoint own|select 1 as begin|select 1--1|select 2 */* */ 3|select /*! 1 */',
      quotes: ["'…'", '"…"', "n'…'", "_utf8'…'", '1 as `a…`'],
      comments: ['/*…*/', '-- …\n', '#…\n', '--\t…\n'],
      atoms: '`|#|/*!',
    });
    const connection = await mysql.setUp({ pool: { multipleStatements: true } }).pool.getConnection();
    const count = async () =>
      (
        await connection.query(
          "show session status where variable_name in ('Com_begin', 'Com_commit', 'Com_rollback')",
        )
      )[0];
    const judge = async (text: string) => {
      await connection.query('rollback; begin; savepoint own');
      const before = await count();
      const failed = await connection.query(text).then(
        () => false,
        () => true,
      );
      const changed = (await count()).filter(({ Value }, index) => Value !== before[index].Value);
      return { failed, ran: changed.map(({ Variable_name: name }) => name.slice('Com_'.length)) };
    };
    const isWatched = (text, ran) => ran.length > 0 && expect(isPlainStatement(text, true)).to.equal(false);
    await forAll(arbitrary, MYSQL_GRAMMAR, judge, isWatched).finally(() => connection.destroy());
  });
});

mysql.describeMysql('a MySQL text of many megabytes', () => {
  it('is accepted with millions of escaped quotes, as by the driver', async function () {
    this.timeout(60_000);
    const { tm, db } = mysql.setUp();
    const [[{ limit }]] = await value(db.query('select @@max_allowed_packet as `limit`'));
    const n = Math.min(6_000_000, limit / 2 - 100);
    const text = `select length('${'\\"'.repeat(n)}') as n, ';' as mark`;
    expect((await tm.run(() => db.pool.query(text)))[0]).to.eql([{ n, mark: ';' }]);
    expect((await value(db.query(text)))[0]).to.eql([{ n, mark: ';' }]);
  });
});
