import type { Decision, FinishReply, TwoPhaseConnection, Xid } from '../../core/adapter/two-phase';
import { invalid } from '../../core/options/checks';
import { answeredWithin } from '../../adapters/sql/ask';
import { type BranchId, fingerprint, xidOf } from './ids';
import { databaseOf, type Resource } from './resource';

const FINISH_REPLIES: readonly unknown[] = ['commit', 'rollback', 'not-found'];

/**
 * A participant's commands on one connection. Each has a time limit, and those that the participant lacks have their
 * defaults.
 */
export class ResourceCommands {
  readonly resource: Resource;
  readonly #connection: TwoPhaseConnection;
  readonly #timeout: number;

  constructor(resource: Resource, connection: TwoPhaseConnection, timeout: number) {
    this.resource = resource;
    this.#connection = connection;
    this.#timeout = timeout;
  }

  get database(): string {
    return databaseOf(this.resource, this.#connection);
  }

  /** Gives the server as a fingerprint, which is how the log stores it. */
  async serverOf(): Promise<{ server: string; isReplica: boolean }> {
    const { server, isReplica } = await this.#limit(this.resource.twoPhase.serverOf(this.#connection));
    return { server: fingerprint(server), isReplica };
  }

  async finish(id: BranchId, decision: Decision, isOwner: boolean): Promise<FinishReply> {
    const { key, twoPhase } = this.resource;
    const reply = await this.#limit(twoPhase.finish(this.#connection, xidOf(id), decision, isOwner));
    if (FINISH_REPLIES.includes(reply)) return reply;
    throw invalid(`reply to finish() of the resource "${key}"`, reply, "'commit', 'rollback' or 'not-found'");
  }

  listPrepared(): Promise<readonly Xid[]> {
    return this.#limit(this.resource.twoPhase.listPrepared(this.#connection));
  }

  async statusesOf(marks: readonly string[]): Promise<readonly (Decision | 'open' | undefined)[]> {
    return (await this.#limit(this.resource.twoPhase.statusesOf?.(this.#connection, marks))) ?? [];
  }

  async detach(ids: readonly BranchId[], grace: number): Promise<readonly ('held' | 'free' | 'ended')[]> {
    const branches = ids.map((id) => ({ xid: xidOf(id), mark: id.mark }));
    const limits = { grace, timeout: this.#timeout };
    return (await this.resource.twoPhase.takeover?.detach(this.#connection, branches, limits)) ?? [];
  }

  /** Absent unless the server can hide a branch until it restarts. */
  uptime(): Promise<number | undefined> {
    return this.#limit(this.resource.twoPhase.takeover?.uptime(this.#connection));
  }

  async normalize(): Promise<boolean> {
    return (await this.#limit(this.resource.twoPhase.normalize?.(this.#connection))) ?? false;
  }

  async inspect(isLog: boolean): Promise<{ blocker: string | undefined; warnings: readonly string[] }> {
    const found = await this.#limit(this.resource.twoPhase.inspect?.(this.#connection, { isLog }));
    return found ?? { blocker: undefined, warnings: [] };
  }

  #limit<T>(work: T): Promise<Awaited<T>> {
    return answeredWithin(this.#timeout, this.#connection, Promise.resolve(work));
  }
}
