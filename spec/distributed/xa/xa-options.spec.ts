import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { MongoClient } from 'mongodb';
import { Pool } from 'pg';
import { RoutingAdapter, TransactionError } from '../../../lib';
import { MongoAdapter } from '../../../lib/adapters/mongodb';
import { PgAdapter } from '../../../lib/adapters/pg';
import * as library from '../../../lib/distributed/xa';

const { XaAdapter, XaConfigurationError } = library;

describe('new XaAdapter()', () => {
  // Neither connects until it is used.
  const [a, b] = [new PgAdapter(new Pool()), new PgAdapter(new Pool())];
  const make = (options) => () => new XaAdapter({ name: 'bank', resources: { a, b }, log: 'a', ...options });

  const BAD = {
    'no name': [{ name: undefined }, '"name"'],
    'a name that is not safe in SQL': [{ name: "o'clock" }, 'letters, digits'],
    'a name too long for MySQL': [{ name: 'n'.repeat(33) }, 'up to 32'],
    'a key that is not safe in SQL': [{ resources: { a, "b'": b } }, 'key of "resources"'],
    'no resources': [{ resources: {} }, 'an adapter for each database'],
    'a list of resources': [{ resources: [a, b] }, 'an adapter for each database'],
    'a pool for an adapter': [{ resources: { a, b: new Pool() } }, 'resource "b"'],
    'one adapter twice': [{ resources: { a, b: a } }, '"a" and "b" are one adapter'],
    'a log that is no resource': [{ log: 'c' }, "one of 'a', 'b'"],
    'no log': [{ log: undefined }, "one of 'a', 'b'"],
    'a table name that is not safe in SQL': [{ table: 'x; drop table y' }, '"table"'],
    'a negative recoverAfter': [{ recoverAfter: -1 }, '"recoverAfter"'],
    'an unknown key': [{ recoverafter: 1 }, 'Valid keys'],
  };
  for (const [title, [options, message]] of Object.entries(BAD))
    it(`refuses ${title}`, () => expect(make(options)).to.throw(TypeError, message));

  it('points to the outbox for a resource that cannot prepare', () => {
    const mongo = new MongoAdapter(new MongoClient('mongodb://unused.invalid'));
    expect(make({ resources: { a, mongo } })).to.throw(XaConfigurationError, /"mongo" \(MongoDB\).*outbox/);
  });

  it('refuses a resource that is made of adapters', () => {
    const routed = new RoutingAdapter({ targets: { b } });
    expect(make({ resources: { a, routed } })).to.throw(XaConfigurationError, 'List each of those');
  });

  it('checks the options of keepRecovering() at once', () => {
    expect(() => make({})().keepRecovering({ interval: 0 })).to.throw(TypeError, '"interval"');
  });

  it('checks the options of recover() at once', () => {
    for (const failedOver of ['a', ['c'], true])
      expect(() => make({})().recover({ failedOver })).to.throw(TypeError, "keys among 'a', 'b'");
  });

  it('has errors with their released codes, and a heading for each in the docs', () => {
    const errors = Object.values(library).flatMap((type) =>
      type.prototype instanceof TransactionError ? new type('', {}) : [],
    );
    expect(Object.fromEntries(errors.map(({ name, code }) => [name, code]))).to.eql({
      BranchInDoubtError: 'BRANCH_IN_DOUBT',
      HeuristicOutcomeError: 'HEURISTIC_OUTCOME',
      XaConfigurationError: 'XA_CONFIGURATION',
    });
    for (const { code } of errors) expect(readFileSync('docs/errors.md', 'utf8')).to.include(`## ${code}\n`);
  });
});
