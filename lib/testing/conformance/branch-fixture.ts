import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { noop, type Observable } from 'rxjs';
import type {
  AdapterConnection,
  TransactionAdapter,
  TransactionDefinition,
} from '../../core/adapter/adapter';
import type {
  BranchOrigin,
  Decision,
  FinishReply,
  PrepareReply,
  TwoPhaseAdapter,
  TwoPhaseConnection,
  TwoPhaseParticipant,
  Xid,
} from '../../core/adapter/two-phase';
import { UNMANAGED } from '../../core/connection/supervisor';
import type { Failure } from '../../core/errors';
import { ReactiveTransactionManager } from '../../core/manager/reactive-transaction-manager';
import { transactional } from '../../core/operators/transactional';
import { CLEAN_UP_TIMEOUT } from '../../core/timing/deadline';
import { withBorrowedConnection } from '../../adapters/sql/autocommit-connection';
import { completion, type Fixture, until } from './fixture';

const DEFINITION: TransactionDefinition = { isolation: undefined, readOnly: false, name: undefined };

/** A branch whose statements have run, and which is neither prepared nor ended. */
export interface OpenBranch {
  readonly connection: TwoPhaseConnection;
  readonly xid: Xid;
  readonly origin: BranchOrigin | undefined;
}

/** A name whose parts are as long as they may be, and have each kind of character. */
export function newXid(gtrid?: string): Xid {
  const part = (): string => `Conformance:a.b-c_d:${randomBytes(22).toString('hex')}`;
  return { gtrid: gtrid ?? part(), bqual: part() };
}

/** Plays the coordinator for one rule, a step at a time. */
export class BranchFixture {
  readonly twoPhase: TwoPhaseParticipant;
  readonly #adapter: TwoPhaseAdapter;
  readonly #branches: OpenBranch[] = [];

  constructor({ adapter }: Fixture) {
    assert.ok(
      (adapter as Partial<TwoPhaseAdapter>).twoPhase,
      'The subject asks for the rules of two-phase commit, but its adapter has no twoPhase.',
    );
    this.#adapter = adapter as TwoPhaseAdapter;
    this.twoPhase = this.#adapter.twoPhase;
  }

  /** Runs `statements` in a new branch, and then lets `end` do with it what a coordinator might. */
  async run(
    statements: Observable<unknown>,
    end: (branch: OpenBranch) => Promise<void>,
    xid: Xid = newXid(),
  ): Promise<OpenBranch> {
    const { twoPhase } = this;
    let connection: TwoPhaseConnection | undefined;
    let origin: BranchOrigin | undefined;
    let branch: OpenBranch | undefined;
    let failure: Failure | undefined;
    const start = async (borrowed: TwoPhaseConnection): Promise<AdapterConnection> => {
      connection = borrowed;
      if (twoPhase.demarcation) origin = await twoPhase.originOf?.(borrowed);
      await (twoPhase.demarcation
        ? twoPhase.demarcation.start(borrowed, xid, DEFINITION)
        : borrowed.begin(DEFINITION));
      return borrowed;
    };
    const finish = async (): Promise<void> => {
      assert.ok(connection, "The subject's statement did not run on its adapter.");
      if (twoPhase.demarcation) await twoPhase.demarcation.end(connection, xid);
      else origin = await twoPhase.originOf?.(connection);
      this.#branches.push((branch = { connection, xid, origin }));
      await end(branch);
    };
    const coordinator: TransactionAdapter = {
      name: 'Conformance',
      isolationLevels: [],
      covers: (member) => member === this.#adapter,
      connect: (host) =>
        Promise.resolve({
          begin: noop,
          enlist: async () => connection ?? start(await host.borrow(this.#adapter)),
          async commit() {
            await finish().catch((error: unknown) => {
              failure = { error };
              connection?.abandon(error);
            });
            return { outcome: 'committed' } as const;
          },
          rollback: () => connection?.abandon(new Error('A statement of the branch failed.')),
          release: noop,
        }),
    };
    const manager = new ReactiveTransactionManager(coordinator, { onError: noop });
    await completion(statements.pipe(transactional(manager))).finally(() => manager.drain());
    if (failure) throw failure.error;
    return branch as OpenBranch;
  }

  async prepare(
    { connection, xid }: OpenBranch,
    expected: PrepareReply['outcome'] = 'prepared',
  ): Promise<void> {
    const { outcome } = await this.twoPhase.prepare(connection, xid);
    assert.equal(outcome, expected, `prepare() answered '${outcome}', not '${expected}'.`);
  }

  /** Takes a branch through both phases on its own connection. */
  commit(statements: Observable<unknown>): Promise<OpenBranch> {
    return this.run(statements, async (branch) => {
      await this.prepare(branch);
      assert.equal(await this.twoPhase.finish(branch.connection, branch.xid, 'commit', true), 'commit');
    });
  }

  /** Prepares a branch and loses its connection, as a coordinator that crashes does. */
  strand(statements: Observable<unknown>, xid?: Xid): Promise<OpenBranch> {
    const end = async (branch: OpenBranch): Promise<void> => {
      await this.prepare(branch);
      branch.connection.abandon(new Error('The conformance suite gave the connection up on purpose.'));
    };
    return this.run(statements, end, xid);
  }

  /** Runs `work` on another connection, as recovery does. */
  elsewhere<T>(work: (connection: TwoPhaseConnection) => Promise<T>): Promise<T> {
    return withBorrowedConnection(
      this.#adapter,
      { supervisor: UNMANAGED },
      async ({ connection, discard }) => {
        if (await this.twoPhase.normalize?.(connection)) discard();
        return work(connection);
      },
    );
  }

  async isListed({ gtrid, bqual }: Xid): Promise<boolean> {
    const listed = await this.elsewhere((connection) => this.twoPhase.listPrepared(connection));
    return listed.some((xid) => xid.gtrid === gtrid && xid.bqual === bqual);
  }

  async assertListed(xid: Xid, expected: boolean): Promise<void> {
    const problem = expected
      ? 'leaves out a prepared branch, or changes its name'
      : 'lists a branch that is not prepared';
    assert.equal(await this.isListed(xid), expected, `listPrepared() ${problem}.`);
  }

  /** Finishes a stranded branch. The server may take a moment to notice that its connection is gone. */
  async finishElsewhere({ xid, origin }: OpenBranch, decision: Decision): Promise<void> {
    const { twoPhase } = this;
    const limits = { grace: 0, timeout: CLEAN_UP_TIMEOUT * 3 };
    let reply: FinishReply | undefined;
    await until('another connection can finish the branch', () =>
      this.elsewhere(async (connection) => {
        const [state] =
          (await twoPhase.takeover?.detach(connection, [{ xid, mark: origin?.mark ?? '0' }], limits)) ?? [];
        assert.notEqual(state, 'ended', 'detach() says that a prepared branch has ended.');
        if (state !== 'held') reply = await twoPhase.finish(connection, xid, decision, false);
        if (reply === 'not-found') await this.assertListed(xid, true);
        return (reply ?? 'not-found') !== 'not-found';
      }),
    );
    assert.equal(reply, decision, `finish() answered '${String(reply)}' to a ${decision}.`);
  }

  /** Rolls back what a broken rule has left prepared, since its locks would break the next rules too. Never rejects. */
  async cleanUp(): Promise<void> {
    for (const branch of this.#branches)
      if (await this.isListed(branch.xid).catch(() => false))
        await this.finishElsewhere(branch, 'rollback').catch(noop);
  }
}
