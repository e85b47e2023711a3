import { EventEmitter } from 'node:events';
import { expect } from 'chai';
import { concat } from 'rxjs';
import { currentTransaction, ReactiveTransactionManager, withTransactions } from '../../../lib';
import { RecordingAdapter } from '../../../lib/testing';
import { manage } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { boom, boom$, failure, value } from '../../support/observe';
import { committed } from '../../support/server';
import { compile, STYLES } from './compile';

const manager = () => manage(new RecordingAdapter()).tm;
const methodsNamed = (...names) =>
  Object.fromEntries(names.map((name) => [name, () => currentTransaction()?.name]));

describe('withTransactions', () => {
  it('commits and rolls back async and Observable methods, also inherited ones and calls through this', async () => {
    const { tm, insert } = setUp();
    class Base {
      add(id) {
        return concat(insert(id), boom$);
      }
    }
    class Service extends Base {
      #offset = 10;
      audit = (id) => value(insert(id));
      async getAndWrite() {
        await value(insert(5));
      }
      async save(id, error?) {
        await value(insert(id));
        await this.audit(id + this.#offset);
        if (error) throw error;
      }
    }
    const service = new Service();
    const patterns = { 'get*': { readOnly: true }, audit: { propagation: 'REQUIRES_NEW' as const }, '*': {} };
    expect(withTransactions(service, tm, patterns)).to.equal(service);
    await service.save(1);
    expect(await failure(service.save(2, boom))).to.equal(boom);
    expect(await failure(service.add(3))).to.equal(boom);
    expect(await failure(service.getAndWrite())).to.include({ code: '25006' });
    expect(await committed()).to.eql([1, 11, 12]);
    expect([Object.keys(service), new Service().save]).to.eql([['audit'], Service.prototype.save]);
  });

  it('takes an exact name first, and then the pattern with the most other characters', () => {
    const wins = {
      getUser: 'getUser',
      getUsers: 'getUser*',
      get: 'get*',
      findById: '*By*',
      aba: '*',
      abba: 'ab*ba',
      'a.b': '*',
    };
    const patterns = ['*', 'get*', 'getUser*', 'getUser', '*By*', 'ab*ba', '.*'];
    for (const order of [patterns, patterns.toReversed()]) {
      const rules = Object.fromEntries(order.map((name) => [name, { name }]));
      const object = withTransactions(methodsNamed(...Object.keys(wins)), manager(), rules);
      expect(Object.keys(wins).map((name) => object[name]())).to.eql(Object.values(wins));
    }
  });

  it('leaves alone what no pattern fits, and what is no method of the service', () => {
    class Service extends EventEmitter {
      client = Object.assign(() => 0, { raw: () => 0 });
      Model = class {};
      get lazy() {
        throw boom;
      }
      *list() {}
      find() {
        return currentTransaction().name;
      }
    }
    const [service, before] = [new Service(), {}];
    const names = ['client', 'Model', 'list', 'emit', 'toString', 'constructor'];
    for (const name of names) before[name] = service[name];
    withTransactions(service, manager(), { '*': {} });
    for (const name of names) expect(service[name], name).to.equal(before[name]);
    expect(service.find()).to.equal('Service.find');
    expect(withTransactions(methodsNamed('a'), manager(), { 'b*': {} }).a()).to.equal(undefined);
  });

  it('leaves a decorated method its own options', async () => {
    const tm = manager();
    const source =
      "class Service { @Transactional(tm, { propagation: 'NEVER' }) async ping() { return 'pong'; } }";
    const service = compile(source, { tm }, true, 'new Service()');
    expect(await withTransactions(service, tm, { '*': {} }).ping()).to.equal('pong');
  });

  it('refuses bad arguments where they are passed, and changes nothing then', () => {
    const tm = manager();
    const object = methodsNamed('first', 'getAll');
    const { first } = object;
    for (const [message, args] of Object.entries({
      'first argument': [class {}, tm, { '*': {} }],
      'second argument': [object, undefined, { '*': {} }],
      'third argument': [object, tm, {}],
      'Unknown key "readonly" in "get*"': [object, tm, { 'get*': { readonly: true } }],
      '"*" in the patterns': [object, tm, { '*': undefined }],
      'no method "getal"': [object, tm, { '*': {}, getal: {} }],
      '"get*" and "*All"': [object, tm, { '*': {}, 'get*': {}, '*All': {} }],
      frozen: [Object.freeze({ ...object }), tm, { '*': {} }],
    })) {
      expect(() => withTransactions(...args)).to.throw(TypeError, message);
    }
    expect(object.first).to.equal(first);
  });
});

for (const [style, isLegacy] of Object.entries(STYLES)) {
  describe(`@Transactional with no manager, as a ${style} decorator`, () => {
    it("takes the manager that is named 'default' at the time of the call", async () => {
      const source = `@Transactional() class Service {
        async plain(work) { return [currentTransaction().readOnly, await work()]; }
        @Transactional({ readOnly: true }) async read() { return currentTransaction().readOnly; }
      }`;
      const service = compile(source, {}, isLegacy, 'new Service()');
      for (const db of [new RecordingAdapter(), new RecordingAdapter()]) {
        new ReactiveTransactionManager(db, { name: 'default' });
        expect(await service.plain(() => value(db.query('a')))).to.eql([false, undefined]);
        expect([await service.read(), db.log]).to.eql([true, ['BEGIN', 'a', 'COMMIT']]);
      }
    });

    it('refuses bad options, an adapter, and missing parentheses', () => {
      const db = new RecordingAdapter();
      for (const call of ['({ readonly: true })', '(db)', '({}, {})', '']) {
        const define = () =>
          compile(`class Service { @Transactional${call} m() {} }`, { db }, isLegacy, 'Service');
        expect(define, call).to.throw(TypeError);
      }
    });
  });
}
