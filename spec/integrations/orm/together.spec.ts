import { expect } from 'chai';
import { XaAdapter } from '../../../lib/distributed/xa';
import { afterSpec, manage } from '../../support/clean-up';
import { describeMysql } from '../../support/mysql';
import { boom, failure, value } from '../../support/observe';
import { subject as drizzle } from '../drizzle/subject';
import { subject as knex } from '../knex/subject';
import { subject as kysely } from '../kysely/subject';
import { subject as mikroOrm } from '../mikro-orm/subject';
import { subject as prisma } from '../prisma/subject';
import { subject as sequelize } from '../sequelize/subject';
import { subject as typeOrm } from '../typeorm/subject';
import { onEachServer, ORM_SERVERS } from './fixture';

/** Each ORM with the next. TypeORM is never the second on one database, where it would bring the pool. */
const RING = [typeOrm, prisma, mikroOrm, sequelize, kysely, knex, drizzle];
const PAIRS = RING.map((subject, index) => [subject, RING[index + 1] ?? mikroOrm]);

const fail = () => Promise.reject(boom);

onEachServer('Two ORMs in one transaction', ({ site, committed }) => {
  for (const pair of PAIRS) {
    it(`see each other's rows, nest in each other and end as one: ${pair[0].name} and ${pair[1].name}`, async () => {
      const first = await pair[0].connect(site(1));
      const second = await pair[1].connect({ ...site(1), db: first.db });
      const { tm } = manage(first.db);
      const [one, other] = [await first.join(tm), await second.join(tm)];
      const work = async () => {
        await one.add(1);
        await other.add(2);
        await failure(one.transaction(() => other.add(3).then(fail)));
        await failure(other.transaction(() => one.add(4).then(fail)));
        await one.transaction(() => other.transaction((handle) => handle.add(5)));
        expect([await one.ids(), await other.ids(), await committed()]).to.eql([[1, 2, 5], [1, 2, 5], []]);
      };
      expect(await failure(tm.run(() => work().then(fail)))).to.equal(boom);
      expect(await failure(other.transaction(() => work().then(fail)))).to.equal(boom);
      await tm.run(work);
      expect(await committed()).to.eql([1, 2, 5]);
    });
  }
});

describeMysql('Two ORMs on PostgreSQL and MariaDB under an XaAdapter', () => {
  const [postgres] = ORM_SERVERS;
  const committed = () => Promise.all(ORM_SERVERS.map((server) => server.committed()));
  before(() => Promise.all(ORM_SERVERS.map((server) => server.createTables())));

  for (const [index, onPostgres] of RING.entries()) {
    const onMariaDb = RING.at(index - 1);
    it(`commit as one: ${onPostgres.name} and ${onMariaDb.name}`, async () => {
      const [a, b] = await Promise.all(
        [onPostgres, onMariaDb].map((subject, at) => subject.connect(ORM_SERVERS[at].site())),
      );
      const xa = new XaAdapter({ name: `orms-${process.pid}`, resources: { a: a.db, b: b.db }, log: 'a' });
      await value(xa.setup());
      afterSpec('data', () => postgres.look('drop table rxtx_decision'));
      for (const server of ORM_SERVERS) afterSpec('data', server.emptyTables);
      const { tm } = manage(xa);
      const [one, other] = [await a.join(tm), await b.join(tm)];
      const onBoth = async (id: number) => (await one.add(id), other.add(id));

      await tm.run(async () => {
        await onBoth(1);
        await failure(one.transaction(() => onBoth(2).then(fail)));
        expect(await committed()).to.eql([[], []]);
      });
      await other.transaction(() => onBoth(3));
      await failure(tm.run(() => onBoth(4).then(fail)));
      // PostgreSQL refuses this at its commit, when MariaDB has prepared.
      await failure(tm.run(() => onBoth(5).then(() => one.raw('insert into deferred values (1), (1)'))));
      expect(await committed()).to.eql([
        [1, 3],
        [1, 3],
      ]);
      expect(await postgres.look('select id from rxtx_decision')).to.have.length(2);
    });
  }
});
