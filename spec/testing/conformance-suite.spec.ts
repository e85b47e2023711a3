import { expect } from 'chai';
import { statement } from '../../lib';
import { conformanceSuite } from '../../lib/testing';

/** A store in memory, whose connections have `flaws` in place of their own methods. */
function subjectWith(flaws = {}) {
  let stored: number[] = [];
  class Connection {
    held: number[] | undefined;
    isReadOnly = false;
    marks = new Map<string, number>();
    begin({ readOnly }) {
      // An adapter in JavaScript may return anything.
      return ([this.held, this.isReadOnly] = [[], readOnly]);
    }
    write(id: number) {
      if (this.isReadOnly) throw new Error('read-only');
      (this.held ?? stored).push(id);
    }
    savepoint(action, name) {
      if (action === 'create') this.marks.set(name, this.held.length);
      if (action === 'rollback') this.held.length = this.marks.get(name);
    }
    async commit() {
      stored.push(...this.held);
      return { outcome: 'committed' };
    }
    rollback() {}
    release() {}
  }
  return {
    open({ requireTransaction }) {
      stored = [];
      const connect = async () => Object.assign(new Connection(), flaws);
      return { name: 'Memory', isolationLevels: [], supportsSavepoints: true, requireTransaction, connect };
    },
    close: () => undefined,
    write: (adapter, id) => statement(adapter, (connection) => connection.write(id)),
    committed: () => stored,
  };
}

async function failing(subject) {
  const names: string[] = [];
  for (const { name, run } of conformanceSuite(subject)) await run().catch(() => names.push(name));
  return names;
}

describe('conformanceSuite', () => {
  it('passes a sound adapter, and leaves out the cases whose means the subject lacks', async () => {
    expect(await failing(subjectWith())).to.eql([]);
    const withRead = conformanceSuite({ ...subjectWith(), read: () => undefined });
    expect(withRead).to.have.length(conformanceSuite(subjectWith()).length + 1);
  });

  for (const [title, flaws, rule] of [
    [
      'commits on rollback',
      {
        rollback() {
          return this.commit();
        },
      },
      'rolls back on an error',
    ],
    ['loses its commit', { commit: async () => ({ outcome: 'committed' }) }, 'commits on completion'],
    [
      'never begins',
      { begin() {}, commit: async () => ({ outcome: 'committed' }) },
      'shows nothing to others',
    ],
    [
      'ignores readOnly',
      {
        begin() {
          this.held = [];
        },
      },
      'read-only',
    ],
    ['ignores savepoints', { savepoint() {} }, 'NESTED'],
    ['fails to roll back', { rollback: () => Promise.reject(new Error('stuck')) }, 'rolls back on an error'],
  ]) {
    it(`fails an adapter that ${title}`, async () => {
      expect((await failing(subjectWith(flaws))).join('\n')).to.include(rule);
    });
  }

  it('fails when close() finds a leak', async () => {
    const leaky = { ...subjectWith(), close: () => Promise.reject(new Error('a connection is out')) };
    expect(await failing(leaky)).to.have.length(conformanceSuite(leaky).length);
  });

  it('names what a subject lacks', () => {
    expect(() => conformanceSuite(undefined)).to.throw(TypeError, 'conformanceSuite()');
    expect(() => conformanceSuite({ ...subjectWith(), committed: [] })).to.throw(TypeError, '"committed"');
  });
});
