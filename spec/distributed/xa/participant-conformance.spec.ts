import { expect } from 'chai';
import { conformanceSuite } from '../../../lib/testing';
import { failure } from '../../support/observe';
import { setUp } from './fixture';
import { adapterFor, Broker, send, TWO_PHASE } from './memory-broker';
import { describeXa, sites } from './sites';

const twoPhaseCases = (subject) =>
  conformanceSuite({ ...subject, twoPhase: true }).filter(({ name }) =>
    name.startsWith('in two-phase commit'),
  );

for (const [title, site] of Object.entries({ PgAdapter: 'pg2', MysqlAdapter: 'mysql2' } as const)) {
  describeXa(`${title}, under the conformance suite,`, function () {
    this.timeout(60_000);
    let world: Awaited<ReturnType<typeof setUp>>;
    const cases = twoPhaseCases({
      async open({ poolSize }) {
        world = await setUp([site], { max: poolSize });
        return world.dbs[0];
      },
      close: () => undefined,
      write: (db, id) => world.insert(db, id),
      committed: async () => (await world.committed())[0],
      failAtCommit: site === 'pg2' ? (db) => db.query('insert into deferred values (1), (1)') : undefined,
      crash: () => world.at[0].database.restart(),
    });
    for (const { name, run } of cases) {
      it(name, function () {
        return name.includes('crash') && !sites[site].database.restart ? this.skip() : run();
      });
    }

    it('refuses a name that would not stay text in its SQL', async () => {
      const { twoPhase } = (await setUp([site])).dbs[0];
      const finishing = twoPhase.finish({} as never, { gtrid: "a'; --", bqual: 'b' }, 'commit', false);
      expect(await failure(finishing))
        .to.be.instanceOf(TypeError)
        .and.to.match(/gtrid/);
    });
  });
}

describe('The conformance rules of two-phase commit', () => {
  function subjectWith(flaws?, options?) {
    let broker: Broker;
    return {
      open: ({ requireTransaction }) =>
        adapterFor((broker = new Broker()), flaws, { requireTransaction, ...options }),
      close: () => expect([broker.out, broker.prepared.size], 'out, and prepared').to.eql([0, 0]),
      write: send,
      committed: () => broker.delivered,
      crash: async () => undefined,
    };
  }

  async function failing(subject) {
    const failures: string[] = [];
    for (const { name, run } of twoPhaseCases(subject))
      await run().catch((error) => failures.push(`${name}: ${error.message}`));
    return failures;
  }

  it('pass a sound participant, with demarcation or without', async () => {
    expect(await failing(subjectWith())).to.eql([]);
    expect(await failing(subjectWith({ demarcation: undefined }))).to.eql([]);
  });

  it('are left out unless the subject asks for them', () => {
    expect(conformanceSuite(subjectWith()).filter(({ name }) => name.includes('two-phase'))).to.eql([]);
  });

  let restarts = 0;
  for (const [title, flaws, message, options] of [
    ['has no twoPhase', {}, 'has no twoPhase', { twoPhase: undefined }],
    [
      'commits as it prepares',
      { prepare: (channel) => channel.commit().then(() => ({ outcome: 'prepared' })) },
      'Another connection sees [1]',
    ],
    ['lists nothing', { listPrepared: async () => [] }, 'leaves out a prepared branch'],
    [
      'confirms the rollback of a missing branch',
      {
        finish: async (channel, xid, decision) => (
          await TWO_PHASE.finish(channel, xid, decision, true),
          decision
        ),
      },
      "answered 'commit' to the commit of a missing branch",
    ],
    [
      'makes its name up each time',
      { serverOf: async () => ({ server: `id-${restarts++}` }) },
      'another name after a restart',
    ],
    [
      'calls every transaction rolled back',
      { originOf: async () => ({ server: 'broker-1', mark: '1' }), statusesOf: async () => ['rollback'] },
      "statusesOf() gives 'rollback'",
    ],
  ]) {
    it(`fail one that ${title}`, async () => {
      expect((await failing(subjectWith(flaws, options))).join('\n')).to.include(message);
    });
  }
});
