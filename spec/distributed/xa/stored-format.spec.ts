/** What format 1 left in users' databases, written out by hand. Later releases must recover from it: change nothing here. */
import { createHash } from 'node:crypto';
import { expect } from 'chai';
import { createConnection } from 'mysql2/promise';
import { Client } from 'pg';
import { value, values } from '../../support/observe';
import { keysIn, MIXED, prunedFor, setUp } from './fixture';
import { describeXa, NAME, type Site } from './sites';

const TABLES = {
  pg: `create table rxtx_decision (id varchar(64) collate "C" primary key, format smallint not null,
    branches text not null, writer varchar(32), kept_at bigint, decided_at timestamptz not null default clock_timestamp())`,
  mysql: `create table rxtx_decision (id varchar(64) not null primary key, format smallint not null,
    branches text not null, writer varchar(32), kept_at bigint, decided_at timestamp(3) not null default current_timestamp(3))
    engine = InnoDB default charset = ascii collate = ascii_bin`,
};

/** Of the text `a:rxtx_decision`. */
const LOG_FINGERPRINT = '5b4a6902';

/** Prepares a branch that inserts `id`, and gives its mark. */
async function prepareByHand({ kind, database }: Site, transaction: string, id: number) {
  if (kind === 'pg') {
    const client = new Client(database.url);
    await client.connect();
    const [, , { rows }] = await client.query(
      `begin; insert into item values (${id}); select txid_current() as mark`,
    );
    await client.query(`prepare transaction '${transaction}:b:${rows[0].mark}:${LOG_FINGERPRINT}:-'`);
    await client.end();
    return rows[0].mark;
  }
  const where = createHash('sha256').update(database.schema).digest('hex').slice(0, 8);
  const xid = `'${transaction}','b:0123456789abc:${LOG_FINGERPRINT}:${where}'`;
  const connection = await createConnection({ uri: database.url, multipleStatements: true });
  await connection.query(
    `xa start ${xid}; insert into item values (${id}); xa end ${xid}; xa prepare ${xid}`,
  );
  await connection.end();
  return '0123456789abc';
}

const idOf = (format: number, last: number) => `rxtx${format}:${NAME}:0m0000000000000000000000${last}`;

describeXa('The stored format of two-phase commit', () => {
  for (const [title, layout] of MIXED) {
    it(`is recovered from in version 1, with ${title}`, async () => {
      const { xa, at, transfer, committed } = await setUp(layout);
      await at[0].look('drop table rxtx_decision');
      await at[0].look(TABLES[at[0].kind]);
      const mark = await prepareByHand(at[1], idOf(1, 1), 1);
      await prepareByHand(at[1], idOf(1, 2), 2);
      await at[0].look(
        `insert into rxtx_decision (id, format, branches) values ('${idOf(1, 1)}', 1, 'b:${mark}')`,
      );

      await value(xa.setup());
      await values(transfer(3));
      expect(await value(xa.recover())).to.eql({
        committed: [{ transactionId: idOf(1, 1), resource: 'b' }],
        rolledBack: [{ transactionId: idOf(1, 2), resource: 'b' }],
        heuristic: [],
        failures: [],
        pruned: 1 + prunedFor(layout),
      });
      expect(await committed()).to.eql([[3], [1, 3]]);
    });

    it(`is left alone and reported in a later version, with ${title}`, async () => {
      const { xa, at, prepared, logged } = await setUp(layout);
      await prepareByHand(at[1], idOf(2, 1), 1);
      await at[0].look(`insert into rxtx_decision (id, format, branches) values ('${idOf(1, 2)}', 2, 'b:1')`);
      const { failures } = await value(xa.recover());
      expect(keysIn(failures)).to.eql(['a', 'b']);
      for (const { error } of failures) expect(error.message).to.include('later format');
      expect(await logged()).to.eql([idOf(1, 2)]);
      await at[1].resolve((await prepared())[0], 'rollback');
    });
  }
});
