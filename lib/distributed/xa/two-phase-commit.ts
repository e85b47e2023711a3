import type { CommitReply } from '../../core/adapter/adapter';
import type { Decision } from '../../core/adapter/two-phase';
import type { Session } from '../../core/connection/session';
import type { Failure } from '../../core/errors';
import { CLEAN_UP_TIMEOUT, cleanUp, finishesWithin } from '../../core/timing/deadline';
import type { Branch } from './branch';
import type { DecisionLog } from './decision-log';
import { type FinishResult, finish, finishElsewhere, GONE, noteHeuristic } from './second-phase';
import { PrimaryConnections } from './primary-connections';
import { ResourceCommands } from './resource-commands';
import { type BranchDetails, heuristic, inDoubt } from './xa-errors';

const COMMITTED: CommitReply = { outcome: 'committed' };

const OVERDUE: FinishResult = {
  status: 'in doubt',
  why: 'its connection failed, and no other connection has finished it yet. Recovery will finish it.',
};

export interface Participants {
  /** Gives the transaction's id. */
  readonly transaction: () => string;
  readonly log: DecisionLog;
  readonly session: Pick<Session, 'name' | 'supervisor' | 'fault'>;
  /** The branches to prepare. */
  readonly voters: readonly Branch[];
  /** Gives the log resource's branch, whose COMMIT is the decision. It may have to wait for a connection. */
  enlistLog(): Promise<Branch>;
}

/** The commit of a transaction that wrote to several resources. */
export class TwoPhaseCommit {
  readonly #participants: Participants;
  #logBranch: Branch | undefined;
  /** What the log's server knows the deciding transaction by. */
  #logMark: string | undefined;
  #stopped: Failure | undefined;
  #onStop: ((reason: unknown) => void) | undefined;

  constructor(participants: Participants) {
    this.#participants = participants;
  }

  /** Rejects only if the deciding COMMIT was sent, and its outcome cannot be found out. */
  async run(): Promise<CommitReply> {
    let logBranch: Branch;
    try {
      logBranch = await new Promise((resolve, reject) => {
        this.#onStop = reject;
        this.#prepare().then(resolve, reject);
      });
      this.#check();
      if (logBranch.connection.isLost) throw this.#participants.session.fault?.error;
    } catch (error) {
      this.#stopped ??= { error };
      return this.#rollBack(error);
    }

    let reply: CommitReply;
    try {
      reply = await logBranch.commit();
    } catch (error) {
      logBranch.connection.abandon(error);
      return this.#resolveUnknownOutcome(error);
    }
    return reply.outcome === 'committed' ? this.#commit() : this.#rollBack(reply.error);
  }

  /** Rolls back with `reason`, unless the decision has been sent. */
  stop(reason: unknown): void {
    this.#stopped ??= { error: reason };
    this.#onStop?.(reason);
  }

  /** The first phase. Nothing is prepared until the row is written: `DecisionLog` says why. */
  async #prepare(): Promise<Branch> {
    const { transaction, log, voters } = this.#participants;
    const logBranch = await this.#participants.enlistLog();
    this.#check();
    const branches = await Promise.all(voters.map((voter) => voter.identify()));
    this.#check();
    this.#logBranch = logBranch;
    const [origin] = await Promise.all([
      logBranch.run(log.write(logBranch.connection, transaction(), branches)),
      ...voters.map((voter) => voter.close()),
    ]);
    this.#logMark = origin.mark;
    logBranch.server = origin.server;
    this.#check();
    await Promise.all(voters.map((voter) => voter.prepare()));
    return logBranch;
  }

  #check(): void {
    if (this.#stopped) throw this.#stopped.error;
  }

  async #commit(): Promise<CommitReply> {
    return this.#replyTo('commit', await this.#finishAll('commit'), COMMITTED);
  }

  async #rollBack(error: unknown): Promise<CommitReply> {
    const [results] = await Promise.all([
      this.#finishAll('rollback'),
      this.#logBranch && this.#undo(this.#logBranch),
    ]);
    return this.#replyTo('rollback', results, { outcome: 'rolled-back', error });
  }

  /** The deciding COMMIT got no answer, so this asks the log, as recovery would. */
  async #resolveUnknownOutcome(cause: unknown): Promise<CommitReply> {
    const { transaction, log, session, voters } = this.#participants;
    const mark = this.#logMark;
    const [decision, serverStatus] = await log
      .withConnection(this.#primaries(), async (table, _tag, { commands }) => [
        await table.decisionOn(transaction()),
        mark && (await commands.statusesOf([mark]).catch(() => undefined))?.[0],
      ])
      .catch((error: unknown) => {
        session.supervisor.report(error, 'reading the decision', session.name);
        return [];
      });
    if (decision === 'commit') return this.#commit();
    if (decision !== 'rollback') {
      for (const { connection } of voters) connection.abandon(cause);
      throw cause;
    }

    // While this process was paused, recovery may have committed every branch and pruned the row.
    const results = await this.#finishAll('rollback');
    const isCertain =
      serverStatus === 'rollback' ||
      results.some(
        (result) =>
          result.status === 'finished' || (result.status === 'gone' && result.serverStatus === 'rollback'),
      );
    if (!isCertain) throw cause;
    return this.#replyTo('rollback', results, { outcome: 'rolled-back', error: cause });
  }

  /** Commits or rolls back the voters, and reports those that are left for recovery. */
  #finishAll(decision: Decision): Promise<FinishResult[]> {
    const { supervisor, name } = this.#participants.session;
    return Promise.all(
      this.#participants.voters.map(async (voter) => {
        // Such a branch ends the same way under either decision, so it is no evidence of one.
        if (voter.state === 'read-only') return GONE;
        const result = await (decision === 'commit' ? this.#finish(voter, decision) : this.#undo(voter));
        if (result.status === 'in doubt')
          supervisor.report(
            inDoubt(result.why, this.#detailsOf(voter, result.cause)),
            'the second phase',
            name,
          );
        return result;
      }),
    );
  }

  async #undo(branch: Branch): Promise<FinishResult> {
    await branch.interrupt();
    if (branch.mayBePrepared) return this.#finish(branch, 'rollback');
    await cleanUp('ROLLBACK', branch.rollback()).catch((error: unknown) =>
      this.#giveUp(branch, error, 'ROLLBACK'),
    );
    return { status: 'finished' };
  }

  /** Tries the branch's own connection, and then a fresh one. Never rejects. */
  async #finish(branch: Branch, decision: Decision): Promise<FinishResult> {
    const { resource } = branch;
    const { log, session } = this.#participants;
    const decided = { id: branch.id, decision };
    let result = OVERDUE;
    try {
      result = await finish(
        new ResourceCommands(resource, branch.connection, CLEAN_UP_TIMEOUT),
        decided,
        true,
      );
      if (result.status !== 'heuristic') return result;
      // The session may still have the branch's locks and isolation level.
      branch.connection.abandon(heuristic(decision, this.#detailsOf(branch, undefined)));
    } catch (error) {
      this.#giveUp(branch, error, 'the second phase');
    }
    // The log branch's connection may be the only one in its pool, and the steps below may need one.
    if (decision === 'commit') this.#logBranch?.connection.abandon(session.fault?.error);
    const context = { primaries: this.#primaries(), log, isCoordinator: true };
    // The subscriber need not wait for a pool whose connections may all be waiting for this branch's locks.
    await finishesWithin(
      CLEAN_UP_TIMEOUT,
      result.status === 'heuristic'
        ? noteHeuristic(decided, context)
        : finishElsewhere(resource, [decided], context).then(([first = OVERDUE]) => (result = first)),
    );
    return result;
  }

  /** Pins each resource to the server that the transaction ran on, since no other can answer for its branch. */
  #primaries(): PrimaryConnections {
    const { session, voters } = this.#participants;
    const known = [this.#logBranch, ...voters].flatMap((branch) =>
      branch?.server ? [[branch.resource, branch.server] as const] : [],
    );
    return new PrimaryConnections(session, known);
  }

  #giveUp({ connection }: Branch, error: unknown, during: string): void {
    const { supervisor, name } = this.#participants.session;
    connection.abandon(error);
    if (error !== this.#stopped?.error) supervisor.report(error, during, name);
  }

  /** Gives `reply`, unless a branch went against the decision. */
  #replyTo(decision: Decision, results: readonly FinishResult[], reply: CommitReply): CommitReply {
    const heuristicBranch = this.#participants.voters.find(({ state }, index) => {
      const result = results[index];
      if (result?.status === 'heuristic') return true;
      // Only a prepared branch's status counts: after a crash, the server reuses the ids of transactions that were not.
      return (
        state === 'prepared' && result?.status === 'gone' && (result.serverStatus ?? decision) !== decision
      );
    });
    if (!heuristicBranch) return reply;
    return {
      outcome: 'mixed',
      error: heuristic(decision, this.#detailsOf(heuristicBranch, this.#stopped?.error)),
    };
  }

  #detailsOf({ resource }: Branch, cause: unknown): BranchDetails {
    const { transaction, session } = this.#participants;
    return { transactionId: transaction(), resource: resource.key, transactionName: session.name, cause };
  }
}
