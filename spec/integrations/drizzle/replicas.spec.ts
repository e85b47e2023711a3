import { expect } from 'chai';
import * as mysql from 'drizzle-orm/mysql-core';
import * as pg from 'drizzle-orm/pg-core';
import sinon from 'sinon';
import { joinDrizzle } from '../../../lib/integrations/drizzle';
import { failure } from '../../support/observe';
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

  it('refuses work in a transaction until it is joined, if its primary was joined first', async () => {
    const { tm, orm: primary } = setUp(site());
    expect({ ...primary }, 'another copy changes nothing').to.have.property('session');
    await tm.run(() => faceOf(dialect, primary).add(1));

    const drizzle = withReplicas(primary, [drizzleOn(dialect, poolFor(site()))]);
    const orm = faceOf(dialect, drizzle);
    await orm.add(2);
    for (const work of [() => tm.run(() => orm.add(3)), () => orm.transaction((tx) => tx.add(3))])
      expect(await failure(work())).to.match(/withReplicas\(\) was applied after/);
    joinDrizzle(drizzle, tm);
    await tm.run(() => orm.add(4));
    expect(await committed()).to.eql([1, 2, 4]);
  });

  it('refuses in a transaction what was prepared on a replica before the join', async () => {
    const { tm, orm: primary } = setUp(site());
    const drizzle = withReplicas(primary, [drizzleOn(dialect, poolFor(site()))]);
    const early = drizzle.select().from(SCHEMAS[dialect].wallet).prepare('all');
    joinDrizzle(drizzle, tm);
    expect(await failure(tm.run(() => early.execute()))).to.match(/prepared on a replica before/);
    expect(await early.execute()).to.eql([]);
  });

  it('is refused if it does not show its replicas', () => {
    const { tm, orm } = setUp(site());
    const hiding = { ...withReplicas(orm, [orm]), $replicas: undefined };
    expect(() => joinDrizzle(hiding, tm)).to.throw(TypeError, /hides the replicas/);
  });
});
