import { Injectable, Scope } from '@nestjs/common';
import { EventEmitter2, EventEmitterModule } from '@nestjs/event-emitter';
import { expect } from 'chai';
import { TransactionalEventListener, TransactionModule } from '../../../lib/integrations/nestjs';
import { compile } from '../../core/decorator/compile';
import { setUp } from '../../support/fixture';
import { boom, failure, value } from '../../support/observe';
import { committed } from '../../support/server';
import { start } from './application';

const fail = () => Promise.reject(boom);

/** An application with the class `Listener` of `source`, whose methods can push to `heard`. */
async function listen(source: string) {
  const fixture = setUp();
  const heard = [];
  const scope = { ...fixture, heard, committed, Injectable, Scope, On: TransactionalEventListener };
  const Listener = compile(source, scope, true, 'Listener');
  const { app, logged } = await start({
    imports: [
      EventEmitterModule.forRoot({ wildcard: true }),
      TransactionModule.forRoot({ manager: fixture.tm }),
    ],
    providers: [Listener],
  });
  const events = app.get(EventEmitter2);
  const publish = async (id) => void events.emit('item.added', await value(fixture.insert(id)));
  return { ...fixture, heard, logged, events, publish, listener: () => app.get(Listener) };
}

const EVERY_PHASE = `class Listener {
  async note(phase, id) { heard.push([phase, id, !!currentTransaction(), await committed()].join(' ')); }
  @On('item.added', { phase: 'BEFORE_COMMIT' }) before(id) { return this.note('before', id); }
  @On('item.added') after(id) { return this.note('commit', id); }
  @On(['item', 'added'], { phase: 'AFTER_ROLLBACK' }) undone(id) { return this.note('rollback', id); }
  @On('item.*', { phase: 'AFTER_COMPLETION' }) always(id) { return this.note('end', id); }
}`;

describe('@TransactionalEventListener', () => {
  it("runs each listener in its phase and in order, before the publisher's result", async () => {
    const { tm, heard, publish } = await listen(EVERY_PHASE);
    await tm.run((tx) =>
      publish(1)
        .then(() => value(tx.flush()))
        .then(() => publish(2)),
    );
    expect(heard.splice(0)).to.eql([
      'before 1 true ',
      'before 2 true ',
      'commit 1 false 1,2',
      'end 1 false 1,2',
      'commit 2 false 1,2',
      'end 2 false 1,2',
    ]);
    await failure(tm.run(() => publish(3).then(fail)));
    expect(heard).to.eql(['rollback 3 false 1,2', 'end 3 false 1,2']);
  });

  it("counts a savepoint's rollback, and drops the events of an attempt that is retried", async () => {
    const { tm, heard, publish } = await listen(EVERY_PHASE);
    const work = async ({ attempt }) => {
      await failure(tm.run(() => publish(attempt).then(fail), { propagation: 'NESTED' }));
      if (attempt === 1) await publish(9).then(fail);
    };
    await tm.run(work, { retry: { count: 1, delay: 0, when: () => true } });
    expect(heard).to.eql(['rollback 2 false ', 'end 2 false ']);
  });

  it('runs at once with no transaction, but for AFTER_ROLLBACK', async () => {
    const { heard, events } = await listen(EVERY_PHASE);
    await events.emitAsync('item.added', 1);
    expect(heard).to.have.members(['before 1 false ', 'commit 1 false ', 'end 1 false ']);
  });

  it('gives a @Transactional listener its own transaction, in any order of the decorators', async () => {
    const { tm, publish, reported } = await listen(`@Transactional() class Listener {
      @On('item.added') @Transactional() async failing(id) { await value(insert(id + 10)); throw boom; }
      @Transactional() @On('item.added') async above(id) { await value(insert(id + 20)); throw boom; }
      @On('item.added') observable(id) { return insert(id + 30); }
    }`);
    await tm.run(() => publish(1));
    await failure(tm.run(() => publish(2).then(fail)));
    expect(await committed()).to.eql([1, 31]);
    const report = { error: boom, during: 'an event listener' };
    expect(reported.splice(0)).to.eql([report, report]);
  });

  it('commits the work of a BEFORE_COMMIT listener with the rest, and rolls all back if it fails', async () => {
    const { tm, publish } = await listen(`class Listener {
      @On('item.added', { phase: 'BEFORE_COMMIT' }) audit(id) { return concat(insert(id + 10), id > 1 ? boom$ : []); }
    }`);
    await tm.run(() => publish(1));
    expect(await failure(tm.run(() => publish(2)))).to.equal(boom);
    expect(await committed()).to.eql([1, 11]);
  });

  it('works on a provider that is made for each request', async () => {
    const { tm, heard, events } = await listen(`@Injectable({ scope: Scope.REQUEST }) class Listener {
      @On('item.added') after(event) { heard.push(event.id); }
    }`);
    await failure(tm.run(() => events.emitAsync('item.added', { id: 1 }).then(fail)));
    await tm.run(() => events.emitAsync('item.added', { id: 2 }));
    expect(heard).to.eql([2]);
  });

  it('leaves the method as it is for a direct call', async () => {
    const { tm, heard, listener } = await listen(EVERY_PHASE);
    await failure(tm.run(() => listener().after(1).then(fail)));
    expect(heard).to.eql(['commit 1 true ']);
  });

  it('refuses a bad event, phase or target as the class is defined', () => {
    for (const [member, named] of Object.entries({
      '@On() m() {}': 'first argument',
      '@On([]) m() {}': 'first argument',
      "@On('a', { phase: 'LATER' }) m() {}": 'AFTER_COMMIT',
      "@On('a', { async: true }) m() {}": 'Unknown key',
      "@On('a') static m() {}": 'not static',
      "@On('a') field = () => {};": 'a method',
    })) {
      const define = () => compile(`class L { ${member} }`, { On: TransactionalEventListener }, true, 'L');
      expect(define, member).to.throw(TypeError, named);
    }
  });
});
