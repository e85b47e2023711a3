/** What the specs of every ORM share: the two servers, their tables, and the face behind which each ORM stands. */
import { expect } from 'chai';
import { createPool } from 'mysql2/promise';
import { Pool } from 'pg';
import type { Isolation, ReactiveTransactionManager, TransactionOptions } from '../../../lib';
import { MysqlAdapter } from '../../../lib/adapters/mysql';
import { PgAdapter } from '../../../lib/adapters/pg';
import { SERVERS } from '../../adapters/stand-in/servers';
import { afterSpec, manage } from '../../support/clean-up';
import { mysqlUrl } from '../../support/mysql';
import { serverUrl } from '../../support/server';

/** A row of `sample`. Each ORM maps these columns to its usual types. */
export const SAMPLE = {
  id: 1,
  at: new Date('2024-03-10T01:30:00.123Z'),
  big: '9007199254740993',
  price: '1234567890123.45',
  data: { list: [1, 'two'], "it's": null },
};

const TABLES = {
  pg: [
    'create table if not exists wallet (id int primary key, balance int not null)',
    'create table if not exists sample (id int primary key, at timestamptz(3), big bigint, price numeric(20, 2), data jsonb)',
  ],
  mysql: [
    'create table if not exists wallet (id int primary key, balance int not null)',
    'create table if not exists sample (id int primary key, at datetime(3), big bigint, price decimal(20, 2), data json)',
  ],
};

/** An ORM, or its handle for one of its own transactions, used as its users do. All of it works on `wallet`. */
export interface Face {
  /** Inserts a row by the ORM's `save()` or the like. The INSERT has been sent when it resolves. */
  add(id: number, balance?: number): Promise<unknown>;
  ids(): Promise<number[]>;
  /** Reads by the primary key, in the way that the ORM would batch or cache. */
  balance(id: number): Promise<number | undefined>;
  /** Finds the row, adds to its balance in memory, and saves it. */
  deposit(id: number, amount: number): Promise<unknown>;
  /** Reads the row FOR UPDATE, in the ORM's usual way. */
  lock(id: number): Promise<unknown>;
  /** Runs a text of SQL, and gives the rows of a SELECT as objects. */
  raw(sql: string): Promise<Record<string, unknown>[]>;
  /** The ORM's own transaction. On a handle, its nested one. */
  transaction<T>(
    work: (handle: Face) => Promise<T>,
    options?: { isolation?: Isolation; readOnly?: boolean },
  ): Promise<T>;
  /** Reads the ids through the ORM's stream, if it has one. */
  stream?(): AsyncIterable<number>;
  writeSample(): Promise<unknown>;
  /** The entity or row with id 1, as a plain object of the values that the ORM gives. */
  readSample(): Promise<object>;
}

export interface Site {
  dialect: 'pg' | 'mysql';
  url: string;
  /** The size of the adapter's pool. */
  max: number;
  /** The adapter of another ORM, which this one is to share. */
  db?;
}

/** One ORM. What it opens, it closes with `afterSpec('pools', …)`. */
export interface Subject {
  name: string;
  /** Whether the ORM's transactions can be read-only. */
  hasReadOnly: boolean;
  /** Whether its `Face` has `stream`. */
  hasStreams: boolean;
  /** Sets the ORM up as its page in the docs does. */
  connect(site: Site): Promise<{ db; join(tm: ReactiveTransactionManager): Face | Promise<Face> }>;
  /** The ORM on a pool of its own, with no part of the library. */
  connectAlone(site: Site): Promise<Face>;
}

/** A new pool of the driver's, which is checked for leaks and closed after the spec. */
export function poolFor({ dialect, url, max }: Site, options = {}) {
  if (dialect === 'pg') {
    const pool = new Pool({ connectionString: url, max, ...options });
    afterSpec('leaks', () => expect(pool.totalCount - pool.idleCount, 'connections out').to.equal(0));
    afterSpec('pools', () => pool.end());
    return pool;
  }
  const pool = createPool({ uri: url, connectionLimit: max, ...options });
  const { _allConnections: all, _freeConnections: free } = pool.pool;
  afterSpec('leaks', () => expect(all.length - free.length, 'connections out').to.equal(0));
  afterSpec('pools', () => pool.end());
  return pool;
}

/** An adapter on such a pool. */
export function adapterFor(site: Site, options = {}) {
  if (site.db) return site.db;
  const pool = poolFor(site, options);
  return pool instanceof Pool ? new PgAdapter(pool) : new MysqlAdapter(pool);
}

export const ORM_SERVERS = SERVERS.map((server) => {
  const dialect = server.dialect as Site['dialect'];
  const site = (max = 4): Site => ({ dialect, url: dialect === 'pg' ? serverUrl() : mysqlUrl(), max });
  return {
    ...server,
    site,
    async createTables() {
      for (const sql of TABLES[dialect]) await server.look(sql);
    },
    async emptyTables() {
      for (const table of ['wallet', 'sample']) await server.look(`delete from ${table}`);
    },
    /** The committed ids of `wallet`. */
    committed: async () => (await server.look('select id from wallet order by id')).map(({ id }) => id),
    /** The committed balances of `wallet`, by id. */
    balances: async () =>
      (await server.look('select balance from wallet order by id')).map(({ balance }) => balance),
    async open(subject: Subject, { max = 4, defaults = undefined as TransactionOptions | undefined } = {}) {
      const { db, join } = await subject.connect(site(max));
      const { tm, reported } = manage(db, defaults);
      return { db, tm, reported, orm: await join(tm) };
    },
  };
});

export type OrmServer = (typeof ORM_SERVERS)[number];

/** A group of specs on each server, with empty tables `wallet` and `sample`. */
export function onEachServer(title: string, body: (server: OrmServer) => void) {
  for (const server of ORM_SERVERS) {
    server.describe(`${title}, on ${server.name}`, () => {
      before(server.createTables);
      beforeEach(() => afterSpec('data', server.emptyTables));
      body(server);
    });
  }
}
