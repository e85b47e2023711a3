import { AsyncLocalStorage } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import { expect } from 'chai';
import { afterSpec, manage } from '../../support/clean-up';
import { failure, ids } from '../../support/observe';
import { subject as drizzle } from '../drizzle/subject';
import { subject as knex } from '../knex/subject';
import { subject as kysely } from '../kysely/subject';
import { subject as mikroOrm } from '../mikro-orm/subject';
import { subject as prisma } from '../prisma/subject';
import { subject as sequelize } from '../sequelize/subject';
import { subject as typeOrm } from '../typeorm/subject';
import { ORM_SERVERS } from './fixture';

const server = ORM_SERVERS.find(({ dialect }) => dialect === 'pg');
const ROLE = `tenant_${randomUUID().slice(0, 8)}`;
const TENANTS = 5;

/** Tenant t owns the wallets whose ids end in t, or in t + 5. */
const walletsOf = (tenant) => ids(20).filter((id) => id % TENANTS === tenant);

server.describe("Row-level security by onBegin, with each tenant's wallets", () => {
  before(async () => {
    await server.createTables();
    const [{ schema }] = await server.look('select current_schema() as schema');
    await server.look(`create role ${ROLE}; grant usage on schema ${schema} to ${ROLE}; grant all on wallet to ${ROLE};
      alter table wallet enable row level security;
      create policy own on wallet using (id % ${TENANTS} = current_setting('app.tenant')::int)`);
  });
  after(() =>
    server.look(`drop policy own on wallet; alter table wallet disable row level security;
      drop owned by ${ROLE}; drop role ${ROLE}`),
  );

  for (const subject of [typeOrm, prisma, mikroOrm, sequelize, kysely, knex, drizzle]) {
    const count = subject === typeOrm ? 1_000 : 60;

    it(`shows no tenant another's rows in ${count} interleaved transactions of ${subject.name} on two connections`, async function () {
      this.timeout(120_000);
      afterSpec('data', server.emptyTables);
      await server.look('insert into wallet select id, 0 from generate_series(1, 20) id');
      const current = new AsyncLocalStorage<number>();
      const { db, join } = await subject.connect(server.site(2));
      const onBegin = () =>
        orm.raw(
          `select set_config('role', '${ROLE}', true), set_config('app.tenant', '${current.getStore()}', true)`,
        );
      const { tm } = manage(db, undefined, { onBegin });
      const orm = await join(tm);

      const visit = async (index) => {
        const tenant = index % TENANTS;
        const work = async (face) => {
          const [seen, foreign] = await Promise.all([face.ids(), face.balance(tenant + 1)]);
          expect([seen, foreign]).to.eql([walletsOf(tenant), undefined]);
          await face.raw('update wallet set balance = balance + 1 where id <= 5');
        };
        await current.run(tenant, () => (index % 2 ? tm.run(() => work(orm)) : orm.transaction(work)));
      };
      // Forty are open at any time. All at once, the last would wait longer than a slow machine's acquireTimeout.
      const waiting = ids(count).values();
      await Promise.all(
        ids(40).map(async () => {
          for (const index of waiting) await visit(index);
        }),
      );
      await current.run(1, () => failure(tm.run(() => orm.add(22))));
      expect(await server.balances()).to.eql(ids(20).map((id) => (id <= 5 ? count / TENANTS : 0)));
    });
  }
});
