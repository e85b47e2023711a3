import { defer, map, toArray } from 'rxjs';
import { conforms, ON_POSTGRES, onMysql } from '../support/conformance';
import { PG_PATHS, setUp } from '../support/fixture';
import * as mongodb from '../support/mongodb';
import { REPLIES } from '../support/mongodb-proxy';
import * as mysql from '../support/mysql';
import { step } from '../support/observe';

for (const [path, setup] of Object.entries(PG_PATHS))
  describe(`PgAdapter, ${path}, under the conformance suite,`, () => {
    conforms({
      open: ({ poolSize, ...adapter }) =>
        setUp({ ...setup, max: poolSize, adapter: { ...setup.adapter, ...adapter } }).db,
      ...ON_POSTGRES,
    });
  });

for (const [style, method, pool] of [
  ['promise', 'query', {}],
  ['promise', 'query', { multipleStatements: true }],
  ['callback', 'execute', {}],
] as const) {
  mysql.describeMysql(
    `MysqlAdapter with a ${style} pool ${JSON.stringify(pool)} and ${method}(), under the conformance suite,`,
    () => {
      conforms({
        open: ({ poolSize, ...adapter }) => mysql.setUp({ max: poolSize, style, pool, adapter }).db,
        ...onMysql(method),
      });
    },
  );
}

mongodb.describeMongodb('MongoAdapter, under the conformance suite,', () => {
  let fixture: Awaited<ReturnType<typeof mongodb.setUp>>;
  conforms({
    open: async ({ poolSize, ...adapter }) => (fixture = await mongodb.setUp({ max: poolSize, adapter })).db,
    committed: mongodb.committed,
    write: (_, id) => fixture.insert(id),
    read: () =>
      fixture.items.find().pipe(
        map(({ _id }) => _id),
        toArray(),
      ),
    fail: () => fixture.items.updateOne({}, { $noSuchOperator: { a: 1 } }),
    failAtCommit: () =>
      step(() => fixture.proxy.inject('commitTransaction', { instead: REPLIES.noSuchTransaction })),
    sleep: {
      start: () =>
        defer(() => {
          fixture.proxy.inject('delete', { hold: true });
          return fixture.items.deleteMany();
        }),
      isRunning: () => fixture.proxy.isHolding(),
    },
  });
});
