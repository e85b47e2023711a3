/** What a coordinator and its recovery rely on in a `TwoPhaseParticipant`. */
import assert from 'node:assert/strict';
import { concat } from 'rxjs';
import { statement } from '../../core/statement/statement';
import { BranchFixture, newXid, type OpenBranch } from './branch-fixture';
import { FAILURE, type Fixture, type Rule, until } from './fixture';

const DECISIONS = ['commit', 'rollback'] as const;

function rule(
  name: string,
  check: (branches: BranchFixture, fixture: Fixture) => Promise<void>,
  needs?: Rule['needs'],
): Rule {
  return {
    name: `in two-phase commit, ${name}`,
    ...(needs && { needs }),
    async check(fixture) {
      const branches = new BranchFixture(fixture);
      await check(branches, fixture).finally(() => branches.cleanUp());
    },
  };
}

export const TWO_PHASE_RULES: readonly Rule[] = [
  ...DECISIONS.flatMap((decision) => {
    const kept = decision === 'commit' ? [1] : [];
    return [
      rule(
        `hides and lists a prepared branch until its own connection's ${decision}`,
        async (branches, fixture) => {
          const { xid } = await branches.run(fixture.write(1), async (branch) => {
            await branches.assertListed(branch.xid, false);
            await branches.prepare(branch);
            await fixture.assertCommitted([]);
            await branches.assertListed(branch.xid, true);
            assert.equal(
              await branches.twoPhase.finish(branch.connection, branch.xid, decision, true),
              decision,
            );
            await fixture.assertCommitted(kept);
          });
          await branches.assertListed(xid, false);
        },
      ),

      rule(
        `keeps a prepared branch without its connection, for another's ${decision}`,
        async (branches, fixture) => {
          const branch = await branches.strand(fixture.write(1));
          assert.ok(branch.connection.isLost, 'isLost is not true after abandon().');
          await branches.assertListed(branch.xid, true);
          await fixture.assertCommitted([]);
          await assertStatus(branches, branch, 'open');
          await branches.finishElsewhere(branch, decision);
          await fixture.assertCommitted(kept);
          await branches.assertListed(branch.xid, false);
          await assertStatus(branches, branch, decision);
        },
      ),

      rule(`ends a branch that was not prepared with a ${decision}`, async (branches, fixture) => {
        const { demarcation } = branches.twoPhase;
        const branch = await branches.run(fixture.write(1), async ({ connection, xid }) => {
          await fixture.assertCommitted([]);
          const reply = await (demarcation ? demarcation[decision](connection, xid) : connection[decision]());
          if (decision === 'commit') assert.deepEqual(reply, { outcome: 'committed' });
        });
        await fixture.assertCommitted(kept);
        await branches.assertListed(branch.xid, false);
      }),
    ];
  }),

  rule(
    "answers 'not-found' for a branch that has ended or never was, to a rollback too",
    async (branches, fixture) => {
      const { twoPhase } = branches;
      const { xid: ended } = await branches.commit(fixture.write(1));
      for (const xid of [ended, newXid()]) {
        for (const decision of DECISIONS) {
          const reply = await branches.elsewhere((connection) =>
            twoPhase.finish(connection, xid, decision, false),
          );
          assert.equal(
            reply,
            'not-found',
            `finish() answered '${reply}' to the ${decision} of a missing branch.`,
          );
        }
      }
      await fixture.assertCommitted([1]);
    },
  ),

  rule('tells two branches of one transaction apart', async (branches, fixture) => {
    const first = await branches.strand(fixture.write(1));
    const second = await branches.strand(fixture.write(2), newXid(first.xid.gtrid));
    await branches.finishElsewhere(second, 'commit');
    await branches.assertListed(first.xid, true);
    await branches.finishElsewhere(first, 'rollback');
    await fixture.assertCommitted([2]);
  }),

  rule('drops a branch that loses its connection before it is prepared', async (branches, fixture) => {
    const { xid } = await branches.run(fixture.write(1), ({ connection }) => {
      connection.abandon(FAILURE);
      connection.abandon(FAILURE);
      return Promise.resolve();
    });
    await branches.assertListed(xid, false);
    await fixture.assertCommitted([]);
  }),

  rule('prepares a branch that changed nothing, or votes read-only', async (branches, fixture) => {
    const { twoPhase } = branches;
    const nothing$ = statement(fixture.adapter, () => undefined);
    const branch = await branches.run(nothing$, async ({ connection, xid }) => {
      const { outcome } = await twoPhase.prepare(connection, xid);
      if (outcome === 'prepared')
        assert.equal(await twoPhase.finish(connection, xid, 'commit', true), 'commit');
      else assert.equal(outcome, 'read-only');
    });
    await branches.assertListed(branch.xid, false);
    await assertStatus(branches, branch, 'commit');
  }),

  rule('gives the same name for its server on every connection', async (branches, fixture) => {
    const { twoPhase } = branches;
    await branches.run(fixture.write(1), async (branch) => {
      const { connection, xid, origin } = branch;
      const { server, isReplica } = await branches.elsewhere((other) => twoPhase.serverOf(other));
      assert.ok(server && !isReplica, 'serverOf() gives no name, or takes a primary for a replica.');
      assert.equal((origin ?? (await twoPhase.serverOf(connection))).server, server);
      assert.match(origin?.mark ?? '0', /^[0-9a-f]{1,13}$/);
      await branches.prepare(branch);
      await twoPhase.finish(connection, xid, 'rollback', true);
    });
  }),

  rule(
    "answers 'rolled-back' if the server refuses to prepare",
    async (branches, fixture) => {
      const doomed$ = concat(fixture.write(1), fixture.subject.failAtCommit(fixture.adapter));
      const { xid } = await branches.run(doomed$, (branch) => branches.prepare(branch, 'rolled-back'));
      await branches.assertListed(xid, false);
      await fixture.assertCommitted([]);
    },
    'failAtCommit',
  ),

  rule(
    'keeps its name, a prepared branch and a finished commit through a crash',
    async (branches, fixture) => {
      const serverNow = async (): Promise<string> =>
        (await branches.elsewhere((connection) => branches.twoPhase.serverOf(connection))).server;
      const before = await serverNow();
      const finished = await branches.commit(fixture.write(1));
      const prepared = await branches.strand(fixture.write(2));
      await fixture.subject.crash();
      // The pool may not have noticed yet that its idle connections are dead.
      await until('the server answers', () =>
        serverNow().then(
          () => true,
          () => false,
        ),
      );
      await branches.assertListed(prepared.xid, true);
      await branches.assertListed(finished.xid, false);
      assert.equal(await serverNow(), before, 'serverOf() gives another name after a restart.');
      await fixture.assertCommitted([1]);
      await branches.finishElsewhere(prepared, 'commit');
      await fixture.assertCommitted([1, 2]);
    },
    'crash',
  ),
];

/** A server may have forgotten a transaction, but must not be wrong about it. */
async function assertStatus(
  branches: BranchFixture,
  { origin }: OpenBranch,
  expected: string,
): Promise<void> {
  const { twoPhase } = branches;
  if (!origin || !twoPhase.statusesOf) return;
  const statuses = await branches.elsewhere(async (connection) =>
    twoPhase.statusesOf?.(connection, [origin.mark]),
  );
  assert.equal(
    statuses?.[0] ?? expected,
    expected,
    `statusesOf() gives '${String(statuses?.[0])}', not '${expected}'.`,
  );
}
