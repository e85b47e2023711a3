import { expect } from 'chai';
import { concat, defer } from 'rxjs';
import { IllegalTransactionStateError, ReactiveTransactionManager, transactional } from '../../../lib';
import { watched } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { boom, boom$, failure, swallow, values, watch } from '../../support/observe';
import { committed, until } from '../../support/server';
import { compile, STYLES } from './compile';

for (const [style, experimentalDecorators] of Object.entries(STYLES)) {
  describe(`@Transactional under ${style} decorators`, () => {
    const service = (source: string, scope: object) =>
      compile(source, scope, experimentalDecorators, 'new Service()');

    it('gives an async method one transaction for each call, and keeps this and the arguments', async () => {
      const bank = service(
        `class Service {
          offset = 10;
          @Transactional(tm) async write(id, fail) {
            await value(insert(id));
            await value(insert(id + this.offset));
            if (fail) throw boom;
            return id;
          }
        }`,
        setUp(),
      );
      expect(await Promise.all([bank.write(1), failure(bank.write(2, true))])).to.eql([1, boom]);
      expect(await committed()).to.eql([1, 11]);
    });

    it('gives an Observable one transaction for each subscription, and none before', async () => {
      const fixture = setUp();
      const xids$ = service(
        'class Service { @Transactional(tm) read() { return concat(xid$, xid$); } }',
        fixture,
      ).read();
      await fixture.tm.drain();
      expect(fixture.counts.acquired).to.equal(0);
      const [first, second] = [await values(xids$), await values(xids$)];
      expect([first[0] === first[1], second[0] === second[1], first[0] === second[0]]).to.eql([
        true,
        true,
        false,
      ]);
    });

    it("joins the subscriber's transaction, wherever the method was called, and calls it once", async () => {
      const fixture = setUp();
      const bank = service(
        `class Service {
          calls = 0;
          @Transactional(tm, { propagation: 'MANDATORY' }) write(id) { this.calls++; return insert(id); }
          @Transactional(tm) both(id) { return concat(this.write(id), this.write(id + 1)); }
        }`,
        fixture,
      );
      expect(await failure(concat(bank.both(1), boom$).pipe(transactional(fixture.tm)))).to.equal(boom);
      expect(bank.calls).to.equal(2);
      expect(await failure(bank.write(3))).to.be.instanceOf(IllegalTransactionStateError);
      await values(bank.both(4));
      expect(await committed()).to.eql([4, 5]);
    });

    const EAGER = `class Service {
      @Transactional(tm, options) write(id, ending$) {
        currentTransaction().afterCommit(() => heard.push(id));
        insert(id).subscribe({ error() {} });
        const later = Promise.resolve().then(() => value(insert(id + 10)));
        later.catch(() => {});
        return concat(from(later), ending$ ?? []);
      }
    }`;

    it('keeps in the transaction what the method did before it returned', async () => {
      const heard: number[] = [];
      const bank = service(EAGER, { ...setUp(), heard, options: {} });
      expect(await failure(bank.write(1, boom$))).to.equal(boom);
      const write$ = bank.write(2);
      await new Promise(setImmediate);
      expect(await committed()).to.eql([]);
      await values(write$);
      expect([await committed(), heard]).to.eql([[2, 12], [2]]);
    });

    it('calls the method again for a retry, so that this is redone too', async () => {
      let attempts = 0;
      const bank = service(EAGER, {
        ...setUp(),
        heard: [],
        options: { retry: { count: 1, when: () => true } },
      });
      await values(
        bank.write(
          1,
          defer(() => (++attempts === 1 ? boom$ : [])),
        ),
      );
      expect([await committed(), attempts]).to.eql([[1, 11], 2]);
    });

    it('rolls such work back if it is subscribed in another transaction, or never', async () => {
      const fixture = setUp({ adapter: { acquireTimeout: 500 } });
      const bank = service(EAGER, { ...fixture, heard: [], options: {} });
      expect((await failure(bank.write(1).pipe(transactional(fixture.tm)))).message).to.include(
        'another transaction',
      );
      bank.write(2);
      await fixture.tm.drain();
      expect(fixture.reported.splice(0)[0].error.message).to.include('nobody subscribed');
      expect(await committed()).to.eql([]);
    });

    it('names its scope after the class and the method, unless it has a name', async () => {
      const bank = service(
        `class Service {
          @Transactional(tm) async plain() { return currentTransaction().name; }
          @Transactional(tm, { name: 'mine' }) async named() { return currentTransaction().name; }
        }`,
        setUp(),
      );
      expect([await bank.plain(), await bank.named()]).to.eql(['Service.plain', 'mine']);
    });

    it('rolls back when its Observable is unsubscribed', async () => {
      const fixture = setUp();
      const run = watch(
        service(
          'class Service { @Transactional(tm) write() { return concat(insert(1), NEVER); } }',
          fixture,
        ).write(),
      );
      await until('it has written', () => fixture.sent.length === 2);
      run.unsubscribe();
      await fixture.tm.drain();
      expect(await committed()).to.eql([]);
    });

    it('treats a method that returns a Promise as async, and retries it', async () => {
      const bank = service(
        `class Service {
          @Transactional(tm, { retry: { count: 1, when: () => true } }) write() {
            const { attempt } = currentTransaction();
            return value(insert(attempt)).then(() => (attempt === 1 ? Promise.reject(boom) : 'done'));
          }
          @Transactional(tm, { propagation: 'MANDATORY' }) refused() { return Promise.resolve().then(() => value(insert(9))); }
        }`,
        setUp(),
      );
      expect(await bank.write()).to.equal('done');
      expect(await failure(bank.refused())).to.be.instanceOf(IllegalTransactionStateError);
      expect(await committed()).to.eql([2]);
    });

    it('rolls back when a plain method throws or hands out a value ahead of its statements', async () => {
      const fixture = setUp();
      const bank = service(
        `@Transactional(tm) class Service {
          add(a, b) { return a + b; }
          hasty() { insert(1).subscribe({ error() {} }); return 'done'; }
          broken() { insert(2).subscribe({ error() {} }); throw boom; }
        }`,
        fixture,
      );
      expect(bank.add(1, 2)).to.equal(3);
      expect(() => bank.hasty()).to.throw(TypeError, 'plain value');
      expect(() => bank.broken()).to.throw(boom);
      const caught = fixture.tm.run(() => values(defer(() => bank.broken()).pipe(swallow)));
      expect((await failure(caught)).code).to.equal('UNEXPECTED_ROLLBACK');
      expect(await committed()).to.eql([]);
    });

    it("covers a class's methods, but for those with a decorator of their own, even a wrapped one", async () => {
      const wrapped = (method, _, descriptor) => {
        const inner = descriptor?.value ?? method;
        const outer = function (...args) {
          return inner.apply(this, args);
        };
        return descriptor ? { ...descriptor, value: outer } : outer;
      };
      const bank = service(
        `@Transactional(tm, { readOnly: true }) class Service {
          get label() { return currentTransaction(); }
          *list() { yield currentTransaction(); }
          async read() { return currentTransaction().readOnly; }
          @wrapped @Transactional(tm) async write() { return value(insert(1)); }
        }`,
        { ...setUp(), wrapped },
      );
      expect([bank.label, ...bank.list(), await bank.read(), await bank.write()]).to.eql([
        undefined,
        undefined,
        true,
        1,
      ]);
    });

    it('covers a method whatever decorates the one that it overrides, or that overrides it', async () => {
      const [first, second] = [setUp(), setUp()];
      const overriding = service(
        `class Base { @Transactional(tm) async write() {} }
        @Transactional(tm) class Service extends Base { write() { return concat(insert(1), boom$); } }`,
        first,
      );
      const overridden = service(
        `@Transactional(tm) class Base { write() { return concat(insert(2), boom$); } }
        class Service extends Base { @Transactional(other) write() { return super.write(); } }`,
        { ...first, other: second.tm },
      );
      for (const bank of [overriding, overridden]) expect(await failure(bank.write())).to.equal(boom);
      expect(await committed()).to.eql([]);
    });

    it("keeps a method's name, length and metadata, whichever decorator came first", () => {
      const note = (key) => (method, _, descriptor) =>
        void Reflect.defineMetadata(key, true, descriptor?.value ?? method);
      const { find } = service(
        "@Transactional(tm) class Service { @note('above') @Transactional(tm) @note('below') async find(a, b) {} }",
        { ...setUp(), note },
      );
      expect([find.name, find.length, Reflect.getMetadataKeys(find).sort()]).to.eql([
        'find',
        2,
        ['above', 'below'],
      ]);
    });

    it('finds its manager by name or by a function, at the call, and can be stacked for two databases', async () => {
      const [first, second] = [setUp(), setUp()];
      const bank = service(
        `class Service {
          @Transactional(name) @Transactional((self) => self.manager) async write(fail) {
            await value(concat(first.insert(1), second.insert(2)));
            if (fail) throw boom;
          }
        }`,
        { first, second, name: `orders, ${style}` },
      );
      bank.manager = second.tm;
      expect(() => bank.write()).to.throw(
        IllegalTransactionStateError,
        `No manager is called "orders, ${style}"`,
      );
      watched(new ReactiveTransactionManager(first.db, { name: `orders, ${style}` }));
      expect(await failure(bank.write(true))).to.equal(boom);
      expect(await committed()).to.eql([]);
      await bank.write();
      expect(await committed()).to.eql([1, 2]);
    });

    it('refuses a bad manager, option or target as the class is defined', () => {
      const fixture = setUp();
      for (const [member, named] of Object.entries({
        '@Transactional(undefined) m() {}': 'ReactiveTransactionManager',
        '@Transactional(tm, { readonly: true }) m() {}': 'readOnly',
        '@Transactional(tm) field = () => {};': 'target of @Transactional()',
        '@Transactional(tm) get m() { return 1; }': 'target of @Transactional()',
        '@Transactional(tm) async *m() {}': 'generator',
      })) {
        expect(() => service(`class Service { ${member} }`, fixture)).to.throw(TypeError, named);
      }
    });
  });
}
