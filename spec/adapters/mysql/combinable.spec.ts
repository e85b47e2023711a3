import { expect } from 'chai';
import { closedText } from '../../../lib/adapters/mysql/combinable';

describe('a MySQL statement that shares a text', () => {
  it('keeps quotes and comments that end at the same place in every mode', () => {
    for (const sql of [
      `select 'a;b', "c;'", \`d;"\`, 'it''s', '', 'é', 1 - -1`,
      String.raw`select '{\"a\":\"é\\n\"}'`,
      "select /* it's; */ 1 /**/ -- it's;\n, 2 # it's;\n",
      'select /*+ no_icp(t) */ 2 * 3 / 4',
    ])
      expect(closedText(sql, () => false)).to.equal(sql);
  });

  it('loses its own ending, and gets one for a last comment', () => {
    expect(closedText('select 1 ;\n; ', () => false)).to.equal('select 1 ');
    expect(closedText('select 1 -- one', () => false)).to.equal('select 1 -- one\n');
    expect(closedText('select 1 #', () => false)).to.equal('select 1 #\n');
  });

  it("spells the driver's escaped quotes so that every mode reads them alike", () => {
    const sql = String.raw`select '\'O\'Brien\'', 'é\'';`;
    expect(closedText(sql, () => true)).to.equal("select '''O''Brien''', 'é'''");
    expect(closedText(sql, () => false)).to.equal(undefined);
  });

  it('is none that some server could read as more or less than one', () => {
    for (const sql of [
      'select 1; select 2',
      'select 1; -- end',
      "select 'open",
      'select "open',
      'select `open',
      'select 1 /* open',
      'select 1 /*/',
      String.raw`select 'open\'`,
      String.raw`select 'é\\', 1`,
      String.raw`select "a\"; select 2 -- "`,
      'select 1 /*! ; select 2 */',
      'select 1 /*M!100000 , 2 */',
      "select /*+ qb_name('*/ 1 -- ') */",
      "select 1 --'\n'",
      'select 1 --',
      'select 1 # \0; select 2',
      "select [a'] ; select 2 -- ']",
      "select $$'$$; select 2 -- '",
      'select 1 as `é`; select 2 -- `',
      'select 1 as é`; select 2 -- `',
    ])
      expect(
        closedText(sql, () => true),
        sql,
      ).to.equal(undefined);
  });
});
