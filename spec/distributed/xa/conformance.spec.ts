import { expect } from 'chai';
import { concat, concatMap, ignoreElements, map } from 'rxjs';
import { conformanceSuite } from '../../../lib/testing';
import { MIXED, setUp } from './fixture';
import { describeXa } from './sites';

for (const [title, layout] of MIXED) {
  describeXa(`XaAdapter with ${title}, under the conformance suite,`, () => {
    let world: Awaited<ReturnType<typeof setUp>>;
    const postgres = () => world.dbs[layout.indexOf('pg')];
    const look = (sql: string) => world.at[layout.indexOf('pg')].look(sql);

    const cases = conformanceSuite({
      async open({ poolSize, ...adapter }) {
        world = await setUp(layout, {
          max: poolSize,
          adapter,
          options: { acquireTimeout: adapter.acquireTimeout },
        });
        return world.xa;
      },
      close: () => undefined,
      write: (_xa, id) =>
        concat(world.insert(world.dbs[0], id).pipe(ignoreElements()), world.insert(world.dbs[1], id)),
      async committed() {
        const [first, second] = await world.committed();
        expect(second, 'the second database').to.eql(first);
        return first;
      },
      read: () =>
        postgres()
          .query('select id from item')
          .pipe(map(({ rows }) => rows.map(({ id }) => id))),
      fail: () => postgres().query('insert into item values (null)'),
      failAtCommit: () => postgres().query('insert into deferred values (1), (1)'),
      sleep: {
        start: () => postgres().query('select pg_sleep(60)'),
        isRunning: async () =>
          (await look("select 1 from pg_stat_activity where wait_event = 'PgSleep'")).length > 0,
      },
      kill: () =>
        postgres()
          .query('select pg_backend_pid() as pid')
          .pipe(concatMap(({ rows }) => look(`select pg_terminate_backend(${rows[0].pid})`))),
    });
    for (const { name, run } of cases) it(name, run);
  });
}
