import { expect } from 'chai';
import { Client, Pool } from 'pg';
import { concat } from 'rxjs';
import { IllegalTransactionStateError, transactional } from '../../lib';
import { MysqlAdapter } from '../../lib/adapters/mysql';
import { PgAdapter } from '../../lib/adapters/pg';
import { afterSpec, manage } from '../support/clean-up';
import * as mysql from '../support/mysql';
import { boom, boom$, failure, value, values } from '../support/observe';
import { committed, serverUrl } from '../support/server';

/** Rolls one write back and commits another, with and without values. */
async function expectToWork(db, placeholder: string, read: () => Promise<number[]>) {
  const { tm } = manage(db);
  for (const id of [1, 3]) {
    const write = (n) =>
      id === 1
        ? db.query(`insert into item values (${n})`)
        : db.query(`insert into item values (${placeholder})`, [n]);
    expect(await failure(concat(write(id), boom$).pipe(transactional(tm)))).to.equal(boom);
    await values(write(id + 1).pipe(transactional(tm)));
  }
  expect(await read()).to.eql([2, 4]);
}

describe('a version of pg that', () => {
  function adapterOn(change: (client) => void, options = {}) {
    const pool = new Pool({ connectionString: serverUrl(), max: 1, ...options }).on('connect', change);
    afterSpec('pools', () => pool.end());
    return new PgAdapter(pool, { prepare: true });
  }

  /** Has the connection's methods write with `write`, whatever is put in place of `_send`. */
  const bypassing =
    (writerOf) =>
    ({ connection }) => {
      const other = Object.create(connection, { _send: { value: writerOf(connection.stream) } });
      for (const method of ['query', 'parse', 'bind', 'describe', 'execute', 'sync', 'close'])
        connection[method] = connection[method].bind(other);
    };

  for (const [title, change] of Object.entries({
    'no longer writes through _send': bypassing((socket) => (bytes) => socket.write(bytes)),
    "keeps its socket's write method": bypassing((socket) => socket.write.bind(socket)),
    'does not show its class of queries': (client) => (client.constructor = Object),
  })) {
    it(`${title} still has transactions`, () => expectToWork(adapterOn(change), '$1', committed));
  }

  it('does not say when it is ready is refused, before anything is sent', async () => {
    class Secretive extends Client {}
    let isReady;
    // pg's own methods still see it.
    Object.defineProperty(Secretive.prototype, 'readyForQuery', {
      get: () => (new Error().stack.split('\n')[2].includes('node_modules') ? isReady : undefined),
      set: (given) => (isReady = given),
    });
    const db = adapterOn(() => undefined, { Client: Secretive });
    const error = await failure(db.query('insert into item values (1)').pipe(transactional(manage(db).tm)));
    expect(error).to.be.instanceOf(TypeError).and.to.have.property('message').that.includes('readyForQuery');
    expect(await committed()).to.eql([]);
  });
});

mysql.describeMysql('a version of mysql2 that', () => {
  /** The pool's connections, as they would be if `member` had another name. */
  function without(member: string) {
    const { pool } = mysql.setUp().pool;
    const hide = (target) =>
      new Proxy(target, {
        get(_, key) {
          if (key === member) return undefined;
          if (key === 'getConnection')
            return (done) => pool.getConnection((error, own) => done(error, own && hide(own)));
          return typeof target[key] === 'function' && key !== 'constructor'
            ? target[key].bind(target)
            : target[key];
        },
      });
    return new MysqlAdapter(hide(pool), { acquireTimeout: 2_000 });
  }

  for (const member of ['_pool', '_connectionQueue', 'serverStatus', '_handshakePacket']) {
    it(`has no ${member} still has transactions`, () => expectToWork(without(member), '?', mysql.committed));
  }

  it('has no addCommand is refused, before anything is sent', async () => {
    const error = await failure(without('addCommand').query('insert into item values (1)'));
    expect(error).to.be.instanceOf(TypeError).and.to.have.property('message').that.includes('addCommand');
    expect(await mysql.committed()).to.eql([]);
  });

  it('gives only connections that are in a transaction gets an error, and no endless reconnection', async () => {
    const { db, pool, counts } = mysql.setUp({ max: 2 });
    pool.pool.on('connection', (connection) => (connection.serverStatus = 3));
    expect(await failure(db.query('select 1'))).to.be.instanceOf(IllegalTransactionStateError);
    expect(counts.opened).to.equal(3);
    pool.pool.removeAllListeners('connection');
    await value(db.query('select 1'));
  });
});
