import { expect } from 'chai';
import { concat, defer, merge, NEVER, retry, Subject, take, takeUntil } from 'rxjs';
import { IllegalTransactionStateError, transactional, UnexpectedRollbackError } from '../../../lib';
import { Inbox, OutboxConfigurationError } from '../../../lib/distributed/outbox';
import { untilRunning } from '../../support/mysql';
import { boom, boom$, failure, ids, swallow, value, values } from '../../support/observe';
import { untilBlocked } from '../../support/server';
import { leaveOpen, onEachServer, open, rowsIn, setUp } from './fixture';

onEachServer('An Inbox', (server) => {
  const untilWaiting = () => (server.dialect === 'pg' ? untilBlocked() : untilRunning('INSERT INTO'));

  it('skips the work of a message that it has seen, and leaves the transaction usable', async () => {
    const { tm, inbox, insert } = await setUp(server);
    const handle = (id) => concat(insert(id).pipe(inbox.once('m')), insert(id + 10)).pipe(transactional(tm));
    expect(await values(concat(handle(1), handle(2)))).to.eql([1, 11, 12]);
    expect(await server.committed()).to.eql([1, 11, 12]);
  });

  it('forgets an id whose transaction or savepoint rolled back', async () => {
    const { tm, inbox, insert } = await setUp(server);
    expect(await failure(boom$.pipe(inbox.once('m'), transactional(tm)))).to.equal(boom);
    const undone = boom$.pipe(inbox.once('m'), transactional(tm, { propagation: 'NESTED' }), swallow);
    await values(concat(undone, insert(1).pipe(inbox.once('m'))).pipe(transactional(tm)));
    expect(await server.committed()).to.eql([1]);
  });

  it('commits no id whose work failed or was cut off, whatever hides that from the transaction', async () => {
    const { tm, inbox, insert } = await setUp(server);
    const cut = new Subject<void>();
    const cutOff = defer(() => (cut.next(), NEVER));
    for (const handling of [
      boom$.pipe(inbox.once('m'), swallow),
      boom$.pipe(inbox.once('m'), retry(1)),
      cutOff.pipe(inbox.once('m'), takeUntil(cut)),
    ]) {
      expect(await failure(handling.pipe(transactional(tm)))).to.be.instanceOf(UnexpectedRollbackError);
      expect(await rowsIn(server, 'rxtx_inbox')).to.equal(0);
    }
    await values(concat(insert(1), NEVER).pipe(inbox.once('taken'), take(1), transactional(tm)));
    await values(boom$.pipe(swallow, inbox.once('caught inside'), transactional(tm)));
    expect([await server.committed(), await rowsIn(server, 'rxtx_inbox')]).to.eql([[1], 2]);
  });

  for (const isolation of ['READ_COMMITTED', 'REPEATABLE_READ', 'SERIALIZABLE'] as const) {
    for (const [end, expected] of [
      ['commit', [1]],
      ['rollback', [2]],
    ] as const) {
      it(`has a concurrent redelivery wait for the first one's ${end}, at ${isolation}`, async () => {
        const { tm, inbox, insert } = await setUp(server);
        const first = await leaveOpen(tm, insert(1).pipe(inbox.once('m')));
        const second = values(insert(2).pipe(inbox.once('m'), transactional(tm, { isolation, retry: 3 })));
        await untilWaiting();
        await first[end]();
        await second;
        expect(await server.committed()).to.eql(expected);
      });
    }
  }

  it('lets one of many concurrent deliveries take effect', async () => {
    const { tm, inbox, insert } = await setUp(server, { max: 8 });
    await values(merge(...ids(40).map((id) => insert(id).pipe(inbox.once('m'), transactional(tm)))));
    expect(await server.committed()).to.have.length(1);
  });

  it('tells ids apart byte for byte, and consumers from each other', async () => {
    const { db, tm, inbox } = await setUp(server);
    const alike = [
      'a',
      'A',
      'a ',
      '\u00e1',
      'a\u0301',
      '💶',
      '💷',
      "'; --",
      'é'.repeat(127) + 'x',
      'é'.repeat(127) + 'y',
    ];
    const record = (box) => values(concat(...alike.map((id) => box.record(id))).pipe(transactional(tm)));
    expect(await record(inbox)).to.eql(alike.map(() => true));
    expect(await record(inbox)).to.eql(alike.map(() => false));
    expect(await record(new Inbox(db, { consumer: 'Default' }))).to.eql(alike.map(() => true));
  });

  it('refuses to record outside a transaction, or an id that is missing or too long', async () => {
    const { tm, inbox, insert } = await setUp(server);
    expect(await failure(insert(1).pipe(inbox.once('m')))).to.be.instanceOf(IllegalTransactionStateError);
    for (const id of [undefined, '', 'x'.repeat(256)])
      expect((await failure(insert(1).pipe(inbox.once(id), transactional(tm)))).message).to.include(
        "message's id",
      );
    expect([await server.committed(), await rowsIn(server, 'rxtx_inbox')]).to.eql([[], 0]);
  });

  it("prunes its consumer's old ids, however many, and no others", async () => {
    const { tm, inbox } = await setUp(server);
    const old = ids(2_100).map((id) => `('default', '${id}', 1, ${Date.now() - 7_200_000})`);
    await server.look(`insert into rxtx_inbox values ${old}, ('other', '1', 1, 0)`);
    await value(inbox.record('recent').pipe(transactional(tm)));
    expect(await values(inbox.prune({ olderThan: 3_600_000 }))).to.eql([2_100]);
    expect(await rowsIn(server, 'rxtx_inbox')).to.equal(2);
    expect(await values(concat(inbox.record('recent'), inbox.record('1')).pipe(transactional(tm)))).to.eql([
      false,
      true,
    ]);
    expect(() => inbox.prune({})).to.throw(TypeError, '"olderThan"');
  });

  it('prunes without waiting for a transaction that has recorded, or holding one up', async () => {
    const { tm, inbox } = await setUp(server);
    await server.look("insert into rxtx_inbox values ('default', 'b', 1, 1), ('default', 'd 💶', 1, 2)");
    const recording = await leaveOpen(tm, inbox.record('c'));
    const pruning = await leaveOpen(tm, inbox.prune({ olderThan: 3_600_000 }));
    expect(pruning.result).to.equal(2);
    await values(concat(inbox.record('a'), inbox.record('e')).pipe(transactional(tm)));
    await Promise.all([pruning.commit(), recording.commit()]);
    expect(await rowsIn(server, 'rxtx_inbox')).to.equal(3);
  });

  it('says what to do about a missing table, or one that would take an id twice', async () => {
    const { tm, inbox } = open(server);
    expect(await failure(inbox.record('m').pipe(transactional(tm)))).to.be.instanceOf(
      OutboxConfigurationError,
    );
    await server.look(inbox.ddl[0].replace(/,\s*PRIMARY KEY \(.*?\)/, ''));
    expect((await failure(inbox.setup())).message).to.include('primary key');
  });
});
