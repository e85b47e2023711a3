import { once } from 'node:events';
import { expect } from 'chai';
import { concat } from 'rxjs';
import sinon from 'sinon';
import { CannotCreateTransactionError, transactional } from '../../lib';
import { setUp } from '../support/fixture';
import * as mysql from '../support/mysql';
import { failure, swallow, value } from '../support/observe';
import { startPooler } from '../support/pooler';
import { startProxy } from '../support/proxy';
import { listen } from '../support/relay';
import { committed, serverUrl, until } from '../support/server';

const NESTED = { propagation: 'NESTED' } as const;

/** Starts `work$` with no timeout, lets the default `acquireTimeout` pass once the server is silent, and gives the error. */
async function errorAfterSilence(silent: Promise<unknown>, work$) {
  const clock = sinon.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  try {
    const failed = failure(work$);
    await silent;
    clock.tick(30_000);
    return await failed;
  } finally {
    clock.restore();
  }
}

describe('a transaction with no timeout, on a PostgreSQL that falls silent', () => {
  for (const [command, adapter, work] of [
    ['BEGIN', {}, ({ db }) => db.use(() => undefined)],
    ['BEGIN', {}, ({ db }) => db.query('select; select')],
    ['BEGIN', { separateBegin: true }, ({ insert }) => insert(1)],
    ['SAVEPOINT', { separateBegin: true }, ({ tm, insert }) => insert(1).pipe(transactional(tm, NESTED))],
  ]) {
    it(`ends if that is at a ${command} that goes by itself, ${JSON.stringify(adapter)} ${work}`, async () => {
      const proxy = await startProxy();
      const fixture = setUp({ max: 1, pool: proxy.pool, adapter });
      const work$ = work(fixture).pipe(transactional(fixture.tm));
      expect(await errorAfterSilence(proxy.on(command, 'stall-reply'), work$)).to.be.instanceOf(
        CannotCreateTransactionError,
      );
      await value(fixture.insert(2));
      expect(await committed()).to.eql([2]);
    });
  }

  it("ends with the statement's error if that is the server's last word", async () => {
    let isFailing = false;
    const pool = await startPooler(() => (type, message) => {
      isFailing ||= message.includes('nonsense');
      return isFailing && type === 'S' ? [] : [message];
    });
    const { tm, db, pool: own } = setUp({ pool });
    const refused = once(own, 'connect').then(([{ connection }]) => once(connection, 'errorMessage'));
    const error = await errorAfterSilence(
      refused,
      db.query('select nonsense, $1', [1]).pipe(transactional(tm)),
    );
    expect(error.code).to.equal('42703');
  });

  it("frees the pool's slot of a connection whose greeting never comes", async () => {
    const url = new URL(serverUrl());
    let accept;
    const accepted = new Promise((resolve) => (accept = resolve));
    url.host = await listen(accept);
    const { insert, pool } = setUp({ max: 1, pool: { connectionString: url.href } });
    const clock = sinon.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    const failed = failure(insert(1));
    await accepted;
    clock.tick(60_000);
    clock.restore();
    expect(await failed).to.be.instanceOf(CannotCreateTransactionError);
    await until('the slot is free', () => pool.totalCount === 0);
  });
});

mysql.describeMysql('a transaction with no timeout, on a MySQL that falls silent', () => {
  for (const command of ['START TRANSACTION', 'SAVEPOINT', 'DO 0', 'SHOW SESSION STATUS']) {
    it(`ends if that is at ${command}`, async () => {
      const proxy = await mysql.startProxy();
      const { tm, db, insert, pool } = mysql.setUp({ max: 1, pool: proxy.pool });
      await pool.query('select 1');
      const inner$ = concat(
        insert(1),
        insert(1).pipe(swallow),
        db.query('create temporary table t (id int)'),
      );
      const work$ = inner$.pipe(transactional(tm, NESTED), transactional(tm));
      expect(await errorAfterSilence(proxy.on(command, 'stall-reply'), work$)).to.be.instanceOf(
        CannotCreateTransactionError,
      );
      await value(insert(2));
      expect(await mysql.committed()).to.eql([2]);
    });
  }
});
