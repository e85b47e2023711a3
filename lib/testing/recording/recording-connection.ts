import type { CommitReply, TransactionDefinition } from '../../core/adapter/adapter';
import type { BatchConnection, BatchReply } from '../../core/adapter/batch-connection';
import { markBatchIndex } from '../../core/statement/batch-index';
import { isolationClause, type SavepointAction } from '../../adapters/sql/commands';
import type { Script } from './script';

const SAVEPOINT_COMMANDS: Record<SavepointAction, string> = {
  create: 'SAVEPOINT',
  release: 'RELEASE SAVEPOINT',
  rollback: 'ROLLBACK TO SAVEPOINT',
};

/** A statement or a transaction command that a `RecordingAdapter` was given. */
export interface RecordedCommand {
  readonly text: string;
  readonly values: readonly unknown[];
  /** The transaction that it belongs to, counted from 1. `undefined` for a statement that autocommits. */
  readonly transaction: number | undefined;
}

export type RecordedStatement = Pick<RecordedCommand, 'text' | 'values'>;

/** What the connections of one adapter have recorded. */
export class CommandLog {
  readonly commands: RecordedCommand[] = [];
  readonly committed: RecordedCommand[] = [];
  transactions = 0;
}

/** A connection to no database. */
export class RecordingConnection implements BatchConnection<RecordedStatement> {
  readonly #commandLog: CommandLog;
  readonly #script: Script;
  /** The statements that a commit would keep, and how many there were at each savepoint. */
  readonly #pending: RecordedCommand[] = [];
  readonly #savepoints = new Map<string, number>();
  #transaction: number | undefined;
  #stop: ((error: Error) => void) | undefined;

  constructor(commandLog: CommandLog, script: Script) {
    this.#commandLog = commandLog;
    this.#script = script;
  }

  async query(text: string, values: readonly unknown[]): Promise<unknown> {
    const command = this.#record(text, values);
    const result = await new Promise((resolve, reject) => {
      this.#stop = reject;
      Promise.resolve(this.#script.respond(text, values)).then(resolve, reject);
    });
    (this.#transaction ? this.#pending : this.#commandLog.committed).push(command);
    return result;
  }

  async batch(statements: readonly RecordedStatement[]): Promise<unknown[]> {
    const results: unknown[] = [];
    try {
      for (const { text, values } of statements) results.push(await this.query(text, values));
    } catch (error) {
      throw markBatchIndex(error, results.length);
    }
    return results;
  }

  canCommitBatch(): boolean {
    return true;
  }

  commitBatch(statements: readonly RecordedStatement[]): Promise<BatchReply> {
    return this.batch(statements).then(
      async (results) => {
        const reply = await this.commit();
        return reply.outcome === 'committed' ? { outcome: 'committed', results } : reply;
      },
      (error: unknown) => ({ outcome: 'failed', error }),
    );
  }

  begin({ isolation, readOnly }: TransactionDefinition): void {
    this.#transaction = ++this.#commandLog.transactions;
    this.#record(`BEGIN${isolation ? ` ${isolationClause(isolation)}` : ''}${readOnly ? ' READ ONLY' : ''}`);
  }

  commit(): Promise<CommitReply> {
    this.#record('COMMIT');
    const failure = this.#script.commitFailures.shift();
    // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- it is whatever the test scripted
    if (failure?.outcome === 'unknown') return Promise.reject(failure.error);
    if (failure) return Promise.resolve({ outcome: 'rolled-back', error: failure.error });
    for (const command of this.#pending) this.#commandLog.committed.push(command);
    return Promise.resolve({ outcome: 'committed' });
  }

  rollback(): void {
    this.#record('ROLLBACK');
  }

  savepoint(action: SavepointAction, name: string): void {
    this.#record(SAVEPOINT_COMMANDS[action]);
    if (action === 'create') this.#savepoints.set(name, this.#pending.length);
    else if (action === 'rollback') this.#pending.length = this.#savepoints.get(name) as number;
  }

  cancel(): Promise<void> {
    this.release();
    return Promise.resolve();
  }

  release(): void {
    this.#stop?.(new Error('The statement was cancelled.'));
  }

  #record(text: string, values: readonly unknown[] = []): RecordedCommand {
    const command = { text, values, transaction: this.#transaction };
    this.#commandLog.commands.push(command);
    return command;
  }
}
