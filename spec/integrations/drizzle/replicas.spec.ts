import { expect } from 'chai';
import * as mysql from 'drizzle-orm/mysql-core';
import * as pg from 'drizzle-orm/pg-core';
import sinon from 'sinon';
import { joinDrizzle } from '../../../lib/integrations/drizzle';
import { onEachServer, poolFor } from '../orm/fixture';
import { drizzleOn, faceOf, SCHEMAS, setUp } from './subject';

onEachServer("Drizzle's withReplicas()", ({ committed, dialect, site }) => {
  const { withReplicas } = dialect === 'pg' ? pg : mysql;

  it('reads from the primary in a transaction, and from a replica outside', async () => {
    const { tm, orm: primary } = setUp(site());
    const pool = poolFor(site());
    const onReplica = sinon.spy(pool, 'query');
    const drizzle = joinDrizzle(withReplicas(primary, [drizzleOn(dialect, pool)]), tm);
    const orm = faceOf(dialect, drizzle);
    const prepared = drizzle.select().from(SCHEMAS[dialect].wallet).prepare('all');

    await orm.transaction(async () => {
      await orm.add(1, 5);
      expect(await orm.ids()).to.eql([1]);
      expect(await orm.balance(1)).to.equal(5);
      expect(await prepared.execute()).to.have.length(1);
      expect(await committed()).to.eql([]);
    });
    expect(onReplica.callCount).to.equal(0);
    expect(await orm.ids()).to.eql([1]);
    expect(onReplica.callCount).to.equal(1);
  });

  it('is refused if it does not show its replicas', () => {
    const { tm, orm } = setUp(site());
    const hiding = { ...withReplicas(orm, [orm]), $replicas: undefined };
    expect(() => joinDrizzle(hiding, tm)).to.throw(TypeError, /hides the replicas/);
  });
});
