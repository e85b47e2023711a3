import { map } from 'rxjs';
import { RoutingAdapter } from '../../../lib';
import { afterSpec, manage } from '../../support/clean-up';
import { setUp } from '../../support/fixture';
import { committed, look, serverUrl } from '../../support/server';

let schema: string;

/** Gives the specs of a group a second schema, with a table `item` of its own. */
export function withSecondSchema() {
  before(async () => {
    schema = `${(await look('select current_schema()'))[0].current_schema}_b`;
    await look(`create schema ${schema}; create table ${schema}.item (id int primary key)`);
  });
  beforeEach(() => afterSpec('data', () => look(`delete from ${schema}.item`)));
  after(() => look(`drop schema ${schema} cascade`));
}

/** What another connection sees of each tenant. */
export const stored = async () => ({
  a: await committed(),
  b: (await look(`select id from ${schema}.item order by id`)).map(({ id }) => id),
});

/** A router over the tenants `a` and `b`. `options` makes its options from their adapters. */
export function setUpTenants(
  options = (a, b): object => ({ targets: { a, b } }),
  setup: Parameters<typeof setUp>[0] = {},
) {
  const url = new URL(serverUrl());
  url.searchParams.set('options', `-c search_path=${schema}`);
  const a = setUp(setup);
  const b = setUp({ ...setup, pool: { ...setup.pool, connectionString: url.href } });
  const db = new RoutingAdapter(options(a.db, b.db));
  const insert = (id: number) => db.query('insert into item values ($1)', [id]).pipe(map(() => id));
  return { a, b, db, insert, ...manage(db) };
}
