/** Ways to make a real server give each kind of error, through a driver or an ORM. */
import { expect } from 'chai';
import { classifyError } from '../../../lib';
import { deferred, failure } from '../../support/observe';
import { dial, listen } from '../../support/relay';

type Run = (sql: string) => Promise<unknown>;
type Server = { dialect: string; look(sql: string): Promise<unknown> };

/** Runs `work` in a transaction. */
type Transact = (work: (run: Run) => Promise<unknown>) => Promise<unknown>;

/** Gives a group of specs the tables `team` and `player`, which they must leave as they are. */
export function withLeague({ look }: Server) {
  before(async () => {
    await look('create table team (id int primary key, wins int)');
    await look(`create table player (
      id int primary key, name varchar(200) not null, team_id int, age int,
      constraint one_name unique (name),
      constraint plays_for foreign key (team_id) references team (id) on delete restrict,
      constraint is_adult check (age >= 18))`);
    await look('insert into team values (1, 0), (2, 0)');
    await look("insert into player values (1, 'taken', 1, 20)");
  });
  after(() => look('drop table player, team'));
}

/** Statements, each with what it gives on PostgreSQL and on MariaDB. */
export function violations({ dialect }: Server): [string, object][] {
  const table = 'player';
  const onPg = dialect === 'pg' ? { table } : {};
  const foreignKey = { kind: 'foreign-key-violation', constraint: 'plays_for', table };
  const notNull = { kind: 'not-null-violation', column: 'name', ...onPg };
  return [
    [
      "insert into player values (2, 'taken', 1, 20)",
      { kind: 'unique-violation', constraint: 'one_name', ...onPg },
    ],
    ["insert into player values (2, 'new', 9, 20)", foreignKey],
    ['delete from team where id = 1', foreignKey],
    ['insert into player values (2, null, 1, 20)', notNull],
    ['insert into player (id) values (2)', notNull],
    [
      "insert into player values (2, 'new', 1, 9)",
      { kind: 'check-violation', constraint: 'is_adult', table },
    ],
  ];
}

const touch = (id: number) => `update team set wins = wins + 1 where id = ${id}`;

/** For each kind that needs a transaction, a function that resolves with such an error. */
export function conflicts({
  dialect,
  look,
}: Server): Record<string, (transact: Transact, runAlone: Run) => Promise<unknown>> {
  const isPg = dialect === 'pg';
  return {
    async deadlock(transact) {
      const locked = [deferred(), deferred()];
      const cross = (mine: number) =>
        transact(async (run) => {
          if (isPg) await run("set local deadlock_timeout = '20ms'");
          await run(touch(mine + 1));
          locked[mine].resolve();
          await locked[1 - mine].promise;
          await run(touch(2 - mine));
        });
      const lost = (await Promise.allSettled([cross(0), cross(1)])).filter(
        (end) => end.status === 'rejected',
      );
      expect(lost).to.have.length(1);
      return lost[0].reason;
    },

    'serialization-failure': (transact) =>
      failure(
        transact(async (run) => {
          await run(
            isPg
              ? "set local transaction_isolation = 'repeatable read'"
              : 'set innodb_snapshot_isolation = 1',
          );
          await run('select wins from team');
          await look(touch(1));
          await run(touch(1));
        }),
      ),

    async 'lock-timeout'(transact) {
      const [locked, done] = [deferred(), deferred()];
      const holding = transact(async (run) => (await run(touch(1)), locked.resolve(), done.promise));
      await Promise.race([locked.promise, holding]);
      const waiting = transact((run) => run('select id from team where id = 1 for update nowait'));
      return failure(waiting).finally(() => (done.resolve(), holding));
    },

    'read-only': (transact, runAlone) =>
      failure(
        isPg
          ? transact(async (run) => (await run('set local transaction_read_only = on'), run(touch(1))))
          : runAlone(`set statement tx_read_only = 1 for ${touch(1)}`),
      ),
  };
}

export function expectKind(error: unknown, kind: string) {
  expect(classifyError(error), String(error)).to.eql({ kind });
}

/** The URL of a proxy that breaks a client's socket at its first request that matches `pattern`. */
export async function resettingOn(pattern: RegExp, url: string, ending: 'resetAndDestroy' | 'end') {
  const proxied = new URL(url);
  const target = proxied.host;
  proxied.host = await listen((client, track) => {
    const server = dial(target, client, track).on('data', (chunk) => client.write(chunk));
    client.on('data', (chunk) =>
      pattern.test(chunk.toString('latin1')) ? client[ending]() : server.write(chunk),
    );
  });
  return proxied.href;
}
