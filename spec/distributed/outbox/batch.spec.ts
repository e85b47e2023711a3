import { expect } from 'chai';
import { batchIndexOf, transactional } from '../../../lib';
import { failure, value } from '../../support/observe';
import { NO_POLLING, onEachServer, rowsIn, setUp } from './fixture';

const AWKWARD = `'"\\' ? UNHEX(?) $1 $& \u{1F4B6}`;

onEachServer("An Outbox's add(), as a statement of a batch", (server) => {
  it('is stored under the id in its place, a new one for each run, and wakes the relay', async () => {
    const { db, tm, add, relay, idle } = await setUp(server);
    const batch = db.batch([db.query('select 1'), add(AWKWARD, AWKWARD)]);
    // With no relay in the process, the first run asks whether the server can notify, and the second notifies.
    const results = [await value(batch), await value(batch.pipe(transactional(tm)))];
    const { emitted, seen } = relay(undefined, NO_POLLING);
    await Promise.all([idle(), emitted(2)]);
    results.push(await value(batch));
    expect(await emitted(3)).to.eql([AWKWARD, AWKWARD, AWKWARD]);
    expect(seen.map(({ id }) => id)).to.eql(results.map(([, id]) => id));
    expect(new Set(seen.map(({ id }) => id)).size).to.equal(3);
  });

  it('is undone with the batch, and fails it if the message is not valid', async () => {
    const { db, add, outbox } = await setUp(server);
    const insert = db.query('insert into item (id) values (1)');
    expect(batchIndexOf(await failure(db.batch([add('lost'), insert, insert])))).to.equal(2);
    const invalid = await failure(db.batch([insert, outbox.add({ topic: 1 } as never)]));
    expect(invalid).to.be.instanceOf(TypeError).with.property('batchIndex', 1);
    expect(await rowsIn(server)).to.equal(0);
    expect(await server.committed()).to.eql([]);
  });
});
