import { expect } from 'chai';
import sinon from 'sinon';
import {
  CannotCreateTransactionError,
  currentTransaction,
  IllegalTransactionStateError,
  TransactionTimeoutError,
  UnsupportedTransactionOptionError,
} from '../../../lib';
import { joinPrisma } from '../../../lib/integrations/prisma';
import { afterSpec, manage } from '../../support/clean-up';
import { boom, deferred, failure, ids, value } from '../../support/observe';
import { adapterFor } from '../orm/fixture';
import { describePrisma, fail, open, wallet } from './fixture';
import { clientOn } from './subject';

const never = () => deferred().promise;

describePrisma("Prisma's $transaction()", (server) => {
  const { committed, dialect } = server;

  describe('with a list', () => {
    it('is atomic by itself, and a savepoint in a scope', async () => {
      const { tm, prisma } = await open(server, { max: 1 });
      const add = (...list: number[]) =>
        prisma.$transaction(list.map((id) => prisma.wallet.create(wallet(id))));
      expect(await add()).to.eql([]);
      expect(await add(1, 2)).to.eql([wallet(1).data, wallet(2).data]);
      await failure(add(3, 1));
      await tm.run(async () => (await failure(add(4, 1)), add(5, 6)));
      await failure(tm.run(() => add(7, 8).then(fail)));
      expect(await committed()).to.eql([1, 2, 5, 6]);
    });

    it('writes nothing if an element is invalid', async () => {
      const { prisma } = await open(server);
      const invalid = prisma.wallet.create({ data: { id: 'two' } });
      const error = await failure(prisma.$transaction([prisma.wallet.create(wallet(1)), invalid]));
      expect(error.name).to.equal('PrismaClientValidationError');
      await failure(prisma.$transaction([prisma.wallet.create(wallet(1)), Promise.resolve()]));
      expect(await committed()).to.eql([]);
    });

    it('stays in the transaction of its handle, as a callback does', async () => {
      const { tm, prisma } = await open(server);
      const elsewhere = async (tx) => {
        await tx.$transaction([tx.wallet.create(wallet(1)), tx.wallet.create(wallet(2))]);
        await tx.$transaction(() => prisma.wallet.create(wallet(3)));
      };
      const work = (tx) => tm.run(() => elsewhere(tx), { propagation: 'REQUIRES_NEW' }).then(fail);
      expect(await failure(prisma.$transaction(work))).to.equal(boom);
      expect(await committed()).to.eql([]);
    });
  });

  describe('with an isolation level', () => {
    it("takes the client's, which a weaker transaction of the manager's cannot give", async () => {
      const { tm, prisma } = await open(server, {
        client: { transactionOptions: { isolationLevel: 'Serializable' } },
      });
      const level = async () => currentTransaction()!.isolation;
      expect(await prisma.$transaction(level)).to.equal('SERIALIZABLE');
      expect(
        await prisma.$transaction((tx) => tx.$transaction(level), { isolationLevel: 'ReadCommitted' }),
      ).to.equal('READ_COMMITTED');
      const weaker = tm.run(() => prisma.$transaction([prisma.wallet.create(wallet(1))]));
      expect(await failure(weaker)).to.be.instanceOf(IllegalTransactionStateError);
      expect(await committed()).to.eql([]);
    });

    it('refuses one that the server lacks', async () => {
      const { prisma } = await open(server);
      const error = await failure(prisma.$transaction(fail, { isolationLevel: 'Snapshot' }));
      expect(error).to.be.instanceOf(UnsupportedTransactionOptionError);
    });
  });

  describe('with time limits', () => {
    /** The timeout that ends a transaction which never finishes. */
    async function timeoutOf(transact: (work) => Promise<unknown>) {
      const clock = sinon.useFakeTimers({ now: 0, toFake: ['setTimeout', 'clearTimeout'] });
      try {
        const error = await failure(transact(() => (setImmediate(() => clock.next()), never())));
        expect(error).to.be.instanceOf(TransactionTimeoutError);
        return clock.now;
      } finally {
        clock.restore();
      }
    }

    it("takes its timeout from the call, the client, the manager or Prisma's default", async () => {
      const client = { transactionOptions: { timeout: 7000 } };
      const defaults = { timeout: 9000 };
      for (const [setup, options, expected] of [
        [{ client, defaults }, { timeout: 6000 }, 6000],
        [{ client, defaults }, undefined, 7000],
        [{ defaults }, undefined, 9000],
        [{}, undefined, 5000],
      ] as const) {
        const { prisma } = await open(server, setup);
        expect(await timeoutOf((work) => prisma.$transaction(work, options))).to.equal(expected);
      }
    });

    it('has only the timeout of its call as a savepoint', async () => {
      const { tm, prisma } = await open(server);
      const inScope = (options?) => (work) =>
        tm.run(() => prisma.$transaction(work, options), { timeout: 60_000 });
      expect(await timeoutOf(inScope())).to.equal(60_000);
      expect(await timeoutOf(inScope({ timeout: 6000 }))).to.equal(6000);
    });

    it('stops the statement of a list', async () => {
      const { prisma } = await open(server, { max: 1 });
      const list = [prisma.wallet.create(wallet(1)), prisma.$executeRawUnsafe(server.sleep)];
      expect(await failure(prisma.$transaction(list, { timeout: 300 }))).to.be.instanceOf(
        TransactionTimeoutError,
      );
      expect(await prisma.wallet.count()).to.equal(0);
    });

    it('waits for a connection for maxWait, and starts its timeout after that', async () => {
      const { db, tm, prisma } = await open(server, { max: 1 });
      const [taken, done] = [deferred(), deferred()];
      const holding = tm.run(async () => (await value(db.query('select 1')), taken.resolve(), done.promise));
      await taken.promise;
      let isCalled = false;
      const patient = failure(
        prisma.$transaction(() => ((isCalled = true), never()), { maxWait: 60_000, timeout: 20 }),
      );
      const error = await failure(prisma.$transaction(fail, { maxWait: 100 }));
      expect(error).to.be.instanceOf(CannotCreateTransactionError);
      done.resolve();
      await holding;
      expect(await patient).to.be.instanceOf(TransactionTimeoutError);
      expect(isCalled).to.equal(true);
      await prisma.$transaction((tx) => tx.wallet.create(wallet(1)), { maxWait: 10_000 });
      expect(await committed()).to.eql([1]);
    });

    it('refuses a limit that is no time', async () => {
      const { prisma } = await open(server);
      for (const options of [{ timeout: -1 }, { maxWait: '1' }, { maxWait: 1, timeout: 0 }])
        expect(await failure(prisma.$transaction(fail, options))).to.be.instanceOf(TypeError);
    });
  });

  describe('with extensions', () => {
    const doubling = { result: { wallet: { twice: { needs: { id: true }, compute: ({ id }) => id * 2 } } } };
    const depositing = {
      query: { wallet: { create: ({ args, query }) => query({ data: { ...args.data, balance: 5 } }) } },
    };

    it('has those from before and after the join, on its handle too', async () => {
      const db = adapterFor(server.site());
      const { tm } = manage(db);
      const base = await clientOn(server.site(), db.pool);
      const before = base.$extends(doubling);
      expect(joinPrisma(before, tm)).to.equal(before);
      const after = before.$extends(depositing);
      const work = async (tx) => {
        expect({ ...(await tx.wallet.create(wallet(1))) }).to.include({ balance: 5, twice: 2 });
        expect(await tx.$transaction(async (inner) => (await inner.wallet.create(wallet(2))).twice)).to.equal(
          4,
        );
        for (const [index, client] of [base, before, after, tx.$parent].entries())
          await client.wallet.create(wallet(3 + index));
        expect(await base.wallet.count()).to.equal(6);
        throw boom;
      };
      expect(await failure(after.$transaction(work))).to.equal(boom);
      expect(await committed()).to.eql([]);
    });

    it('tells them when an operation is in a transaction, as the one for read replicas must know', async () => {
      const { tm, prisma } = await open(server);
      const extended = prisma.$extends({
        query: { $allOperations: async ({ __internalParams }) => __internalParams.transaction?.kind },
      });
      expect(await extended.wallet.count()).to.equal(undefined);
      expect(await tm.run(() => extended.wallet.findMany())).to.equal('itx');
      expect(await extended.$transaction((tx) => tx.wallet.findMany())).to.equal('itx');
    });

    if (dialect !== 'pg') return;
    it('gives each operation its own setting, in the pattern for row-level security', async () => {
      const { tm, prisma } = await open(server, { max: 2 });
      await server.look("alter table wallet alter balance set default current_setting('app.tenant')::int");
      afterSpec('data', () => server.look('alter table wallet alter balance drop default'));
      const forTenant = (tenant: number) =>
        prisma.$extends({
          query: {
            async $allOperations({ args, query }) {
              const setting = prisma.$executeRaw`select set_config('app.tenant', ${String(tenant)}, true)`;
              return (await prisma.$transaction([setting, query(args)]))[1];
            },
          },
        });
      const add = (client, id: number) => client.$executeRaw`insert into wallet (id) values (${id})`;
      const addThree = (first: number) => Promise.all(ids(3).map((n) => add(forTenant(n), first + n)));
      await addThree(0);
      await tm.run(async () => {
        await addThree(10);
        expect(await prisma.$queryRaw`select current_setting('app.tenant') as tenant`).to.eql([
          { tenant: '' },
        ]);
      });
      const tenant = forTenant(4);
      await tenant.$transaction([add(tenant, 21), add(tenant, 22)]);
      await failure(tenant.$transaction([add(tenant, 31), add(tenant, 1)]));
      await failure(tenant.$transaction((tx) => add(tx, 32).then(fail)));
      await failure(tm.run(() => addThree(40).then(fail)));
      expect(await server.balances()).to.eql([1, 2, 3, 1, 2, 3, 4, 4]);
    });
  });
});
