import { expect } from 'chai';
import { defer, noop } from 'rxjs';
import {
  IllegalTransactionStateError,
  ReactiveTransactionManager,
  Transactional,
  transactional,
  TransactionClosedError,
  UnexpectedRollbackError,
} from '../../../lib';
import { MysqlAdapter } from '../../../lib/adapters/mysql';
import { PgAdapter } from '../../../lib/adapters/pg';
import { causesOf } from '../../../lib/core/errors';
import { joinPrisma } from '../../../lib/integrations/prisma';
import { watched } from '../../support/clean-up';
import { boom, deferred, failure, ids, value } from '../../support/observe';
import { poolFor } from '../orm/fixture';
import { generated } from './client';
import { author, authors, describePrisma, fail, open, wallet } from './fixture';
import { clientOn } from './subject';

const NESTED = { propagation: 'NESTED' } as const;

describePrisma("Prisma's operations", (server) => {
  const { committed, balances, look, dialect } = server;
  const find = (client, id: number) => client.wallet.findUnique({ where: { id } });

  describe('in batches', () => {
    it('share one statement in a transaction, across its joined scopes and its handle', async () => {
      const { tm, prisma, logged } = await open(server);
      await look('insert into wallet values (1, 10), (2, 20), (3, 30)');
      const found = await prisma.$transaction((tx) =>
        Promise.all([find(tx, 1), find(prisma, 2), tm.run(() => find(prisma, 3))]),
      );
      expect(found.map(({ balance }) => balance)).to.eql([10, 20, 30]);
      expect(logged).to.have.length(1);
      await Promise.all(ids(3).map((id) => find(prisma, id)));
      expect(logged, 'and so do those in none').to.have.length(2);
    });

    it('keep a savepoint apart from the transaction around it', async () => {
      const { tm, prisma } = await open(server);
      await tm.run(async () => {
        const written = deferred();
        const outside = written.promise.then(() => find(prisma, 1));
        const inside = async () => {
          await prisma.wallet.create(wallet(1));
          written.resolve();
          expect(await find(prisma, 1)).to.include({ id: 1 });
          throw boom;
        };
        expect(await failure(tm.run(inside, NESTED))).to.equal(boom);
        expect(await outside).to.equal(null);
      });
    });

    it('keep the fluent reads of two transactions apart', async () => {
      const { tm, prisma } = await open(server);
      const written = [deferred(), deferred()];
      const read = [deferred(), deferred()];
      const booksOf = (name: string) => prisma.author.findUnique({ where: { name } }).books();
      const work = async (name: string, index: number) => {
        await prisma.author.create(author(name, index));
        written[index].resolve();
        await Promise.all(written.map(({ promise }) => promise));
        const found = await Promise.all([booksOf('a'), booksOf('b')]);
        read[index].resolve();
        await Promise.all(read.map(({ promise }) => promise));
        return found.map((books) => books?.length);
      };
      expect(await Promise.all(['a', 'b'].map((name, index) => tm.run(() => work(name, index))))).to.eql([
        [1, undefined],
        [undefined, 1],
      ]);
    });

    it('do not make a use() callback wait for a read that waits for it', async () => {
      const { db, tm, prisma } = await open(server);
      await tm.run(async () => {
        const lent = deferred();
        const outside = lent.promise.then(() => find(prisma, 1));
        const inside = async () => {
          lent.resolve();
          for (const _ of ids(10)) await _;
          return find(prisma, 2);
        };
        expect(await Promise.all([value(db.use(inside)), outside])).to.eql([null, null]);
      });
    });

    it('do not fail with a read from a transaction that has ended', async () => {
      const { tm, prisma } = await open(server);
      const go = deferred();
      let late;
      await tm.run(() => void (late = go.promise.then(() => find(prisma, 1))));
      const plain = go.promise.then(() => find(prisma, 2));
      go.resolve();
      expect(await failure(late)).to.be.instanceOf(TransactionClosedError);
      expect(await plain).to.equal(null);
    });
  });

  describe('as lazy promises', () => {
    it('run where they are awaited, not where they were made', async () => {
      const { tm, prisma } = await open(server);
      const early = prisma.wallet.create(wallet(1));
      const { late } = await tm.run(() => ({ late: prisma.wallet.create(wallet(2)) }));
      await failure(tm.run(() => early.then(fail)));
      await late;
      expect(await committed()).to.eql([2]);
    });

    it('run in the scope that they are returned to', async () => {
      const { tm, prisma } = await open(server, { defaults: { readOnly: true } });
      const descriptor = { value: () => prisma.wallet.create(wallet(1)) };
      const { value: method } = Transactional(tm)({}, 'add', descriptor) ?? descriptor;
      for (const work of [
        () => method.call({}),
        () => tm.run(descriptor.value),
        () => defer(descriptor.value).pipe(transactional(tm)),
      ])
        expect((await failure(work())).message).to.match(/read.only/i);
      expect(await committed()).to.eql([]);
    });

    it('connect for everybody, though the transaction that came first has rolled back', async () => {
      const { tm, prisma } = await open(server, { max: 1 });
      let first;
      const failing = failure(tm.run(() => ((first = failure(prisma.wallet.create(wallet(1)))), fail())));
      await prisma.wallet.create(wallet(2));
      await failing;
      expect(await first).to.be.instanceOf(TransactionClosedError);
      expect(await committed()).to.eql([2]);
    });
  });

  describe('of several statements', () => {
    it('are atomic outside a scope', async () => {
      const { prisma, logged } = await open(server, { max: 1 });
      await prisma.author.create(author('a', 1));
      expect(logged.at(-1)).to.include('COMMIT');
      expect(await failure(prisma.author.create(author('b', 2, 1)))).to.include({ code: 'P2002' });
      expect(await authors(server)).to.eql(['a']);
    });

    it('add no savepoint to a scope, and log no commit there', async () => {
      const { db, tm, prisma, logged } = await open(server, { max: 1 });
      const savepoints: unknown[] = [];
      const work = async () => {
        const connect = db.connect.bind(db);
        db.connect = async (host) =>
          Object.assign(await connect(host), { savepoint: async (action) => savepoints.push(action) });
        await prisma.author.create(author('a', 1, 2));
        await prisma.author.upsert({ where: { name: 'b' }, create: author('b', 3).data, update: {} });
        await prisma.wallet.createMany({ data: ids(3).map((id) => wallet(id).data) });
        expect(await prisma.book.count()).to.equal(3);
        throw boom;
      };
      expect(await failure(tm.run(work))).to.equal(boom);
      expect(savepoints).to.eql([]);
      expect(logged.join()).to.not.match(/COMMIT|SAVEPOINT/);
      expect(await authors(server)).to.eql([]);
    });

    const halfDone = (prisma) =>
      prisma.author.update({
        where: { name: 'a' },
        data: { name: 'b', books: { update: { where: { id: 9 }, data: { id: 8 } } } },
      });

    it('keep their scope from committing if they fail halfway, unless they are in $transaction()', async () => {
      const { tm, prisma } = await open(server);
      await prisma.author.create(author('a'));
      const error = await failure(tm.run(() => halfDone(prisma).catch(noop)));
      expect(error).to.be.instanceOf(UnexpectedRollbackError);
      expect(error.cause.message).to.include('put it in $transaction()');
      await tm.run(async () => {
        expect(await failure(prisma.$transaction([halfDone(prisma)]))).to.include({ code: 'P2025' });
        await prisma.wallet.create(wallet(1));
      });
      expect(await authors(server)).to.eql(['a']);
      expect(await committed()).to.eql([1]);
    });

    it('keep their scope from committing if it completes while they are halfway', async () => {
      const { tm, prisma } = await open(server);
      const inserted = deferred();
      prisma.$on('query', ({ query }) => query.startsWith('INSERT') && inserted.resolve());
      let forgotten;
      const work = () => ((forgotten = failure(prisma.author.create(author('a', 1)))), inserted.promise);
      expect(await failure(tm.run(work))).to.be.instanceOf(IllegalTransactionStateError);
      await forgotten;
      expect(await authors(server)).to.eql([]);
    });

    it('let their scope go on if they fail before they write', async () => {
      const { tm, prisma } = await open(server);
      await tm.run(async () => {
        const missing = { where: { id: 9 } };
        for (const operation of [
          halfDone(prisma),
          prisma.wallet.update({ ...missing, data: { balance: 1 } }),
          prisma.wallet.delete(missing),
        ])
          expect(await failure(operation)).to.include({ code: 'P2025' });
        await prisma.wallet.create(wallet(1));
      });
      expect(await committed()).to.eql([1]);
    });

    it('are refused outside a scope under requireTransaction, as single ones are', async () => {
      const Adapter = dialect === 'pg' ? PgAdapter : MysqlAdapter;
      const db = new Adapter(poolFor(server.site()), { requireTransaction: true });
      const tm = watched(new ReactiveTransactionManager(db));
      const prisma = joinPrisma(await clientOn(server.site(), db.pool), tm);
      await prisma.$connect();
      for (const operation of [prisma.author.create(author('a', 1)), prisma.wallet.findMany()])
        expect(await failure(operation)).to.be.instanceOf(IllegalTransactionStateError);
      await tm.run(() => prisma.author.create(author('b', 2)));
      await prisma.$transaction([prisma.author.create(author('c', 3))]);
      expect(await authors(server)).to.eql(['b', 'c']);
    });
  });

  describe('that fail', () => {
    const [DUPLICATE, NO_FUNCTION] =
      dialect === 'pg' ? ['23505', '42883'] : ['ER_DUP_ENTRY', 'ER_SP_DOES_NOT_EXIST'];

    it("give Prisma's error, with the driver's as its cause", async () => {
      const { Prisma } = await generated(server.site().dialect);
      const { prisma } = await open(server);
      await prisma.wallet.create(wallet(1));
      const add = (id: number) => prisma.wallet.create(wallet(id));
      for (const [operation, code, cause] of [
        [() => add(1), 'P2002', DUPLICATE],
        [() => prisma.$transaction([add(2), add(1)]), 'P2002', DUPLICATE],
        [() => prisma.$transaction(() => add(1)), 'P2002', DUPLICATE],
        [() => prisma.$executeRaw`insert into wallet values (${1}, 0)`, 'P2010', DUPLICATE],
        [() => prisma.$queryRaw`select no_such_function()`, 'P2010', NO_FUNCTION],
      ] as const) {
        const error = await failure(operation());
        expect(error).to.be.instanceOf(Prisma.PrismaClientKnownRequestError).and.include({ code });
        expect(error.cause).to.include({ code: cause });
      }
      expect(await committed()).to.eql([1]);
    });

    it("have the driver's error behind one that Prisma has no code for", async () => {
      const { tm, prisma } = await open(server);
      const error = await failure(tm.run(() => prisma.wallet.create(wallet(1)), { readOnly: true }));
      expect(causesOf(error).at(-1)).to.satisfy(({ code, sqlState }) => (sqlState ?? code) === '25006');
    });

    it('are retried after a conflict in a raw query', async () => {
      const { tm, prisma } = await open(server);
      await look('insert into wallet values (1, 0)');
      const read = [deferred(), deferred()];
      const attempts: number[] = [];
      const work = async (index: number, { attempt }) => {
        attempts.push(attempt);
        const [{ balance }] = await prisma.$queryRaw`select balance from wallet`;
        read[index].resolve();
        await read[1 - index].promise;
        await prisma.$executeRaw`update wallet set balance = ${balance + 1}`;
      };
      await Promise.all(
        [0, 1].map((i) => tm.run((tx) => work(i, tx), { isolation: 'SERIALIZABLE', retry: 5 })),
      );
      expect(attempts).to.include(2);
      expect(await balances()).to.eql([2]);
    });

    it('refuse a COMMIT of their own', async () => {
      const { tm, prisma } = await open(server);
      const work = async () => (await prisma.wallet.create(wallet(1)), prisma.$executeRaw`commit`);
      expect(await failure(tm.run(work))).to.be.instanceOf(IllegalTransactionStateError);
      expect(await committed()).to.eql([]);
    });
  });
});
