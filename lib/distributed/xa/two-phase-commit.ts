import type { CommitReply } from '../../core/adapter/adapter';
import type { Session } from '../../core/connection/session';
import type { Failure } from '../../core/errors';
import { CLEAN_UP_TIMEOUT, cleanUp, finishesWithin } from '../../core/timing/deadline';
import type { Branch } from './branch';
import type { DecisionLog } from './decision-log';
import type { Decision } from './dialect';
import { type Finish, finish, finishElsewhere, noteRollback } from './second-phase';
import { Primaries } from './primary-connections';
import { type BranchDetails, heuristic, inDoubt } from './xa-errors';

const COMMITTED: CommitReply = { outcome: 'committed' };

const OVERDUE: Finish = {
  status: 'in doubt',
  why: 'its connection failed, and no other has got through yet. Recovery will finish it.',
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
  readonly #party: Participants;
  #decider: Branch | undefined;
  /** What the log's server knows the deciding transaction by. */
  #deciderMark: string | undefined;
  #stopped: Failure | undefined;
  #onStop: ((reason: unknown) => void) | undefined;

  constructor(party: Participants) {
    this.#party = party;
  }

  /** Rejects only if the decision was sent, and what became of it cannot be found out. */
  async run(): Promise<CommitReply> {
    let decider: Branch;
    try {
      decider = await new Promise((resolve, reject) => {
        this.#onStop = reject;
        this.#prepare().then(resolve, reject);
      });
      this.#check();
      if (decider.connection.isLost) throw this.#party.session.fault?.error;
    } catch (error) {
      this.#stopped ??= { error };
      return this.#rollBack(error);
    }

    let reply: CommitReply;
    try {
      reply = await decider.commit();
    } catch (error) {
      decider.connection.abandon(error);
      return this.#findOut(error);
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
    const { transaction, log, voters } = this.#party;
    const decider = await this.#party.enlistLog();
    this.#check();
    const branches = await Promise.all(voters.map((voter) => voter.identify()));
    this.#check();
    this.#decider = decider;
    const [origin] = await Promise.all([
      decider.run(log.write(decider.connection, transaction(), branches)),
      ...voters.map((voter) => voter.close()),
    ]);
    this.#deciderMark = origin.mark;
    decider.server = origin.server;
    this.#check();
    await Promise.all(voters.map((voter) => voter.prepare()));
    return decider;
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
      this.#decider && this.#undo(this.#decider),
    ]);
    return this.#replyTo('rollback', results, { outcome: 'rolled-back', error });
  }

  /** The decision was sent and no answer came, so the log is asked, as recovery would ask it. */
  async #findOut(cause: unknown): Promise<CommitReply> {
    const { transaction, log, session, voters } = this.#party;
    const mark = this.#deciderMark;
    const [decision, fate] = await log
      .visit(this.#primaries(), async (table) => [
        await table.decisionOn(transaction()),
        mark && (await log.resource.dialect.fates?.(table.visit.ask, [mark]).catch(() => undefined))?.[0],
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
      fate === 'rollback' ||
      results.some(
        (result) => result.status === 'finished' || (result.status === 'gone' && result.fate === 'rollback'),
      );
    if (!isCertain) throw cause;
    return this.#replyTo('rollback', results, { outcome: 'rolled-back', error: cause });
  }

  /** Ends the voters, and reports those that are left for recovery. */
  #finishAll(decision: Decision): Promise<Finish[]> {
    const { supervisor, name } = this.#party.session;
    return Promise.all(
      this.#party.voters.map(async (voter) => {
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

  async #undo(branch: Branch): Promise<Finish> {
    await branch.interrupt();
    if (branch.mayBePrepared) return this.#finish(branch, 'rollback');
    await cleanUp('ROLLBACK', branch.rollback()).catch((error: unknown) =>
      this.#giveUp(branch, error, 'ROLLBACK'),
    );
    return { status: 'finished' };
  }

  /** Tries the branch's own connection, and then a fresh one. Never rejects. */
  async #finish(branch: Branch, decision: Decision): Promise<Finish> {
    const { resource } = branch;
    const { log, session } = this.#party;
    const order = { id: branch.id, decision };
    let result = OVERDUE;
    try {
      result = await finish(resource, branch.askerFor(decision), order, true);
      if (result.status !== 'rolled back') return result;
      // The session may still have the branch's locks and isolation level.
      branch.connection.abandon(heuristic(decision, this.#detailsOf(branch, undefined)));
    } catch (error) {
      this.#giveUp(branch, error, 'the second phase');
    }
    // It may be the only one that the log's pool has.
    if (decision === 'commit') this.#decider?.connection.abandon(session.fault?.error);
    const finisher = { primaries: this.#primaries(), log, areOurs: true };
    // The subscriber need not wait for a pool whose connections may all be waiting for this branch's locks.
    await finishesWithin(
      CLEAN_UP_TIMEOUT,
      result.status === 'rolled back'
        ? noteRollback(branch.id, finisher)
        : finishElsewhere(resource, [order], finisher).then(([first = OVERDUE]) => (result = first)),
    );
    return result;
  }

  /** A fresh connection counts only if it leads to the server that the transaction ran on. */
  #primaries(): Primaries {
    const { session, voters } = this.#party;
    const known = [this.#decider, ...voters].flatMap((branch) =>
      branch?.server ? [[branch.resource, branch.server] as const] : [],
    );
    return new Primaries(session, known);
  }

  #giveUp({ connection }: Branch, error: unknown, during: string): void {
    const { supervisor, name } = this.#party.session;
    connection.abandon(error);
    if (error !== this.#stopped?.error) supervisor.report(error, during, name);
  }

  /** Gives `reply`, unless a branch went against the decision. */
  #replyTo(decision: Decision, results: readonly Finish[], reply: CommitReply): CommitReply {
    const dissenter = this.#party.voters.find(({ state }, index) => {
      const result = results[index];
      if (result?.status === 'rolled back') return true;
      // After a crash, the server gives the id of a transaction that was never prepared to another.
      return state === 'prepared' && result?.status === 'gone' && (result.fate ?? decision) !== decision;
    });
    if (!dissenter) return reply;
    return { outcome: 'mixed', error: heuristic(decision, this.#detailsOf(dissenter, this.#stopped?.error)) };
  }

  #detailsOf({ resource }: Branch, cause: unknown): BranchDetails {
    const { transaction, session } = this.#party;
    return { transactionId: transaction(), resource: resource.key, transactionName: session.name, cause };
  }
}
