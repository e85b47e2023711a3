import { inspect } from 'node:util';
import { expect } from 'chai';
import { transactional } from '../../../lib';
import { DEFAULT_OPTIONS, resolveOptions } from '../../../lib/core/options/resolve-options';
import { setUp } from '../../support/fixture';

describe('transaction options', () => {
  const resolve = (options) => resolveOptions(options, DEFAULT_OPTIONS).options;

  it('accepts the spellings that people type', () => {
    for (const isolation of [
      'read committed',
      'READ COMMITTED',
      'read_committed',
      'Read-Committed',
      'ReadCommitted',
    ]) {
      expect(resolve({ isolation }).isolation).to.equal('READ_COMMITTED');
    }
    expect(resolve({ propagation: 'requires_new' }).propagation).to.equal('REQUIRES_NEW');
    expect(resolve({ emit: 'afterCommit' }).emit).to.equal('after-commit');
  });

  for (const [options, message] of [
    [{ readonly: true }, /Unknown key "readonly".*Valid keys: .*readOnly/],
    [{ constructor: 1 }, /Unknown key "constructor"/],
    [{ propagation: 'REQUIRE' }, /"propagation".*"REQUIRE".*'REQUIRED', 'REQUIRES_NEW'/],
    [{ isolation: 'serializable; drop table item' }, /"isolation".*'SERIALIZABLE'/],
    [{ isolation: null }, /"isolation".*got null/],
    [{ readOnly: 'false' }, /"readOnly".*true or false/],
    [{ timeout: '5000' }, /"timeout".*milliseconds/],
    [{ timeout: 0 }, /"timeout".*above 0/],
    [{ timeout: NaN }, /"timeout".*NaN/],
    [{ timeout: 2 ** 31 }, /"timeout".*at most/],
    [{ retry: 1.5 }, /"retry".*whole number/],
    [{ retry: true }, /"retry".*count, delay, when/],
    [{ retry: {} }, /"count" in "retry"/],
    [{ retry: { count: 1, wait: 5 } }, /Unknown key "wait" in "retry"/],
    [{ retry: { count: 1, delay: -1 } }, /"delay" in "retry"/],
    [{ retry: { count: 1, when: '40001' } }, /"when" in "retry"/],
    [{ noRollbackFor: ['RangeError'] }, /"noRollbackFor".*classes or predicates/],
    [{ emit: 'now' }, /"emit".*'after-commit', 'immediately'/],
    [{ maxBuffered: -1 }, /"maxBuffered"/],
    [{ begin: 'now' }, /"begin".*'lazy', 'eager'/],
    [{ name: 7 }, /"name".*a string/],
    [{ signal: new AbortController() }, /"signal".*AbortSignal/],
    ['SERIALIZABLE', /expected an object/],
  ] as const) {
    it(`refuses ${inspect(options, { depth: 2, breakLength: Infinity })}`, () => {
      const { tm } = setUp();
      expect(() => transactional(tm, options)).to.throw(TypeError, message);
    });
  }

  it('refuses an option that a manual transaction could not honour', () => {
    expect(() => setUp().tm.getTransaction({ retry: 3 })).to.throw(TypeError, /"retry".*getTransaction/);
  });

  it('refuses a missing manager, and shows nothing of what came in its place', () => {
    expect(() => transactional({ password: 'secret' })).to.throw(
      TypeError,
      'got an object, expected a ReactiveTransactionManager',
    );
  });
});
