import { expect } from 'chai';
import { currentTransaction } from '../../../lib';
import { joinPrisma } from '../../../lib/integrations/prisma';
import { afterSpec, manage } from '../../support/clean-up';
import { boom, failure, value } from '../../support/observe';
import { adapterFor, poolFor } from '../orm/fixture';
import { generated } from './client';
import { describePrisma, fail, open, wallet } from './fixture';
import { clientOn, driverAdapter } from './subject';

describePrisma('joinPrisma()', (server) => {
  const { committed, site, dialect } = server;
  const SET_UP = dialect === 'pg' ? 'new PrismaPg(db.pool)' : 'new PrismaMariaDb(db.pool)';

  function managed() {
    const db = adapterFor(site());
    return { db, ...manage(db) };
  }

  it('joins a subclass from its constructor, with the models that were taken before', async () => {
    const { db, tm } = managed();
    const { PrismaClient } = await generated(site().dialect);
    class PrismaService extends PrismaClient {
      constructor(adapter) {
        super({ adapter });
        this.wallets = this.wallet;
        joinPrisma(this as never, tm);
      }

      addTwo() {
        return this.$transaction(async (tx) => {
          await tx.wallet.create(wallet(1));
          await this.wallets.create(wallet(2));
        });
      }
    }
    const service = new PrismaService(await driverAdapter(site(), db.pool));
    afterSpec('pools', () => service.$disconnect());
    expect(await failure(tm.run(() => service.addTwo().then(fail)))).to.equal(boom);
    expect(await committed()).to.eql([]);
    await service.addTwo();
    expect(await committed()).to.eql([1, 2]);
  });

  it('moves to a later manager of the same adapter, and to no other', async () => {
    const { db, tm, prisma } = await open(server);
    const later = manage(db, { name: 'later' }).tm;
    for (const manager of [tm, later]) expect(joinPrisma(prisma, manager)).to.equal(prisma);
    expect(() => joinPrisma(prisma, managed().tm)).to.throw(TypeError, 'another adapter');
    expect(await prisma.$transaction(async () => currentTransaction()!.name)).to.equal('later');
  });

  it('joins two clients that share a driver adapter', async () => {
    const { db, tm } = managed();
    const { PrismaClient } = await generated(site().dialect);
    const adapter = await driverAdapter(site(), db.pool);
    const clients = [1, 2].map(() => joinPrisma(new PrismaClient({ adapter }), tm));
    afterSpec('pools', () => Promise.all(clients.map((client) => client.$disconnect())));
    const work = async (tx) => (await tx.wallet.create(wallet(1)), clients[1].wallet.count());
    expect(await clients[0].$transaction(work)).to.equal(1);
  });

  it('leaves another client as it is', async () => {
    const { tm } = await open(server);
    const alone = await clientOn(site(), site().url);
    expect(await alone.$transaction(async () => currentTransaction())).to.equal(undefined);
    await failure(tm.run(() => alone.wallet.create(wallet(1)).then(fail)));
    expect(await committed()).to.eql([1]);
  });

  it('leaves the pool open at $disconnect(), and joins again after it', async () => {
    const { db, tm } = managed();
    const adapter = await driverAdapter(site(), db.pool, { disposeExternalPool: true });
    const prisma = joinPrisma(await clientOn(site(), db.pool, { adapter }), tm);
    await prisma.wallet.create(wallet(1));
    await prisma.$disconnect();
    await value(db.query('insert into wallet values (2, 0)'));
    await failure(tm.run(() => prisma.wallet.create(wallet(3)).then(fail)));
    expect(await prisma.wallet.count()).to.equal(2);
  });

  it('refuses a client that is not on db.pool, with the remedy', async () => {
    const { tm } = managed();
    const pool = poolFor(site(1));
    for (const target of [site().url, pool]) {
      const prisma = await clientOn(site(), target);
      expect(() => joinPrisma(prisma, tm)).to.throw(TypeError, SET_UP);
    }
    expect(await server.send(pool, 'select 1 as one'), 'the pool is still open').to.eql([{ one: 1 }]);
  });

  it("refuses a client on another adapter's db.pool, and joins it to that one's manager", async () => {
    const { db, tm } = managed();
    const prisma = await clientOn(site(), db.pool);
    expect(() => joinPrisma(prisma, managed().tm)).to.throw(TypeError, 'another adapter');
    await failure(tm.run(() => joinPrisma(prisma, tm).wallet.create(wallet(1)).then(fail)));
    expect(await prisma.wallet.count()).to.equal(0);
  });

  it('refuses other driver adapters, and what is no client or no manager', async () => {
    const { db, tm, prisma } = await open(server);
    const { provider } = await driverAdapter(site(), db.pool);
    const other = await clientOn(site(), db.pool, {
      adapter: { provider, adapterName: '@prisma/adapter-other' },
    });
    expect(() => joinPrisma(other, tm)).to.throw(TypeError, /adapter-other.*PrismaPg\(db\.pool\)/);
    for (const wrong of [undefined, null, {}, db])
      expect(() => joinPrisma(wrong as never, tm)).to.throw(TypeError, 'expected a PrismaClient');
    expect((await failure(prisma.$transaction((tx) => joinPrisma(tx, tm)))).message).to.include(
      'a PrismaClient',
    );
    expect(() => joinPrisma(prisma, db as never)).to.throw(TypeError, 'ReactiveTransactionManager');
  });

  it('refuses a version of Prisma that lacks a member it needs', async () => {
    const { db, tm } = managed();
    const prisma = await clientOn(site(), db.pool);
    prisma._requestHandler.dataloader = {};
    expect(() => joinPrisma(prisma, tm)).to.throw(TypeError, 'has no _requestHandler.dataloader');
  });

  if (dialect === 'pg') {
    it('joins a client that has connected', async () => {
      const { db, tm } = managed();
      const prisma = await clientOn(site(), db.pool);
      await prisma.$connect();
      await joinPrisma(prisma, tm).wallet.create(wallet(1));
      await failure(prisma.$transaction(() => prisma.wallet.create(wallet(2)).then(fail)));
      expect(await committed()).to.eql([1]);
    });
  } else {
    it('refuses a driver adapter from before 7.10, which would connect to a default address', async () => {
      const { db, tm } = managed();
      let connections = 0;
      class Old {
        provider = 'mysql';
        adapterName = '@prisma/adapter-mariadb';
        config: object;

        constructor(config) {
          this.config = { ...config };
        }

        connect() {
          connections++;
          return fail();
        }
      }
      const prisma = await clientOn(site(), db.pool, { adapter: new Old(db.pool) });
      expect(() => joinPrisma(prisma, tm)).to.throw(TypeError, '7.10 or later');
      expect(connections).to.equal(0);
    });

    it('takes a subclass of the driver adapter', async () => {
      const { db, tm } = managed();
      class OnPool extends (await driverAdapter(site(), db.pool)).constructor {
        constructor() {
          super(db.pool);
        }
      }
      const prisma = joinPrisma(await clientOn(site(), db.pool, { adapter: new OnPool() }), tm);
      expect(await failure(tm.run(() => prisma.wallet.create(wallet(1)).then(fail)))).to.equal(boom);
      expect(await committed()).to.eql([]);
    });

    it('refuses a client that has connected', async () => {
      const { db, tm } = managed();
      const prisma = await clientOn(site(), db.pool);
      await prisma.$connect();
      expect(() => joinPrisma(prisma, tm)).to.throw(TypeError, 'before it first connects');
    });
  }
});
