import { expect } from 'chai';
import { concat, map } from 'rxjs';
import { pgbouncerIsMissing, startPgbouncer } from '../../../throwaway-servers/pgbouncer';
import { postgresIsMissing } from '../../../throwaway-servers/postgres';
import type { Server } from '../../../throwaway-servers/server';
import { batchIndexOf, transactional } from '../../../lib';
import { conformanceSuite } from '../../../lib/testing';
import { setUp, SLEEP } from '../../support/fixture';
import { failure, ids, values } from '../../support/observe';
import { committed, look, serverUrl } from '../../support/server';
import { describeIfPresent } from '../../support/skips';

describeIfPresent(
  'PgBouncer',
  pgbouncerIsMissing ?? postgresIsMissing,
  'through PgBouncer in transaction mode',
  () => {
    let bouncer: Server;
    /** PgBouncer takes no search path from its clients. */
    let item: string;

    before(async function () {
      this.timeout(60_000);
      bouncer = await startPgbouncer(serverUrl(), 3);
      item = `${(await look('select current_schema'))[0].current_schema}.item`;
    });
    after(() => bouncer.stop());

    const through = (max: number, adapter?, pool?) =>
      setUp({ max, adapter, pool: { connectionString: bouncer.url, ...pool } });

    it('runs the batches of more clients than it has connections, each all or nothing', async () => {
      const { db } = through(8);
      const batch = (...list: number[]) =>
        db.batch(list.map((id) => db.query(`insert into ${item} values ($1)`, [id])));
      const failing = ids(8).map((id) => failure(batch(100 + id, 100 + id)));
      await Promise.all([...failing, ...ids(8).map((id) => values(batch(id, 8 + id)))]);
      expect((await Promise.all(failing)).map(batchIndexOf)).to.eql(Array(8).fill(1));
      expect(await committed()).to.eql(ids(16));
    });

    for (const [title, pool] of Object.entries({
      'the defaults': {},
      'a pipelining pool': { pipeline: true },
    })) {
      describe(`PgAdapter with ${title}`, () => {
        const cases = conformanceSuite({
          open: ({ poolSize, ...adapter }) => through(poolSize, adapter, pool).db,
          close: () => undefined,
          committed,
          write: (db, id) =>
            id % 2
              ? db.query(`insert into ${item} values ($1)`, [id])
              : db.query(`insert into ${item} values (${id})`),
          read: (db) => db.query(`select id from ${item}`).pipe(map(({ rows }) => rows.map(({ id }) => id))),
          fail: (db) => db.query('select 1/0'),
          sleep: {
            start: (db) => db.query(`${SLEEP} /* ${item} */`),
            isRunning: async () =>
              (
                await look(
                  "select from pg_stat_activity where wait_event = 'PgSleep' and strpos(query, $1) > 0",
                  [item],
                )
              ).length > 0,
          },
        });
        for (const { name, run } of cases) it(name, run);

        it('keeps each of 200 transactions on one server connection, with 20 clients on 3', async () => {
          const { tm, db } = through(20, undefined, pool);
          const xid$ = db
            .query('select txid_current() + $1 as xid', [0])
            .pipe(map(({ rows }) => rows[0].xid));
          const pairs = await Promise.all(
            ids(200).map(() => values(concat(xid$, xid$).pipe(transactional(tm)))),
          );
          expect(pairs.filter(([first, second]) => first !== second)).to.eql([]);
          expect(new Set(pairs.flat()).size).to.equal(200);
        });
      });
    }
  },
);
