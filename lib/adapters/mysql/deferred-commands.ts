import type { FieldPacket, QueryOptions } from 'mysql2';
import type { TransactionDefinition } from '../../core/adapter/adapter';
import { isolationClause, type SavepointAction } from '../sql/commands';
import type { CombinedRequest } from './combined-request';
import { allowsMultipleStatements, STATUS } from './driver';
import { isStatementError } from './failures';
import type { Reply, ProtocolHandler } from './protocol-handler';

/**
 * The BEGIN and savepoint commands of one connection. They wait here to go in front of the next statement, which
 * saves a round trip. If one fails the connection is given up, so that no statement runs without it.
 */
export class DeferredCommands {
  /** Whether the transaction's BEGIN has been sent. */
  isBegun = false;
  /** Whether the session had autocommit on before the borrower's first statement. */
  hadAutocommit: boolean;
  readonly #protocol: ProtocolHandler;
  /** The core's names of the savepoints that are open, from the outermost. */
  readonly #savepoints: string[] = [];
  readonly #commands: string[] = [];

  constructor(protocol: ProtocolHandler) {
    this.#protocol = protocol;
    this.hadAutocommit = (protocol.status & STATUS.autocommit) !== 0;
  }

  get isEmpty(): boolean {
    return this.#commands.length === 0;
  }

  begin({ isolation, readOnly }: TransactionDefinition, xaStart: string | undefined): void {
    // Without SESSION this applies to the next transaction only. If that fails to start, the connection is
    // destroyed.
    if (isolation) this.#commands.push(`SET TRANSACTION ${isolationClause(isolation)}`);
    this.#commands.push(xaStart ?? (readOnly ? 'START TRANSACTION READ ONLY' : 'START TRANSACTION'));
  }

  /**
   * Savepoints are named by depth. A new savepoint replaces the last one at its depth, so RELEASE is never
   * sent. Gives the command that must be sent now, if there is one.
   */
  savepoint(action: SavepointAction, name: string): string | undefined {
    if (action === 'create') this.#savepoints.push(name);
    const depth = this.#savepoints.lastIndexOf(name);
    const savepoint = `SAVEPOINT rxtx_savepoint_${depth}`;
    if (action === 'create') {
      this.#commands.push(savepoint);
      return undefined;
    }
    this.#savepoints.length = depth;
    const unsent = this.#commands.indexOf(savepoint);
    if (unsent >= 0) this.#commands.length = unsent;
    if (unsent >= 0 || action === 'release') return undefined;
    this.#commands.length = 0;
    return `ROLLBACK TO ${savepoint}`;
  }

  /** Sends the commands by themselves. */
  async send(): Promise<void> {
    const protocol = this.#protocol;
    const isBeginning = !this.isBegun;
    const commands = this.#take();
    const isOneText = allowsMultipleStatements(protocol.native) && commands.length > 0;
    try {
      for (const sql of isOneText ? [commands.join('; ')] : commands) await protocol.ask(sql);
    } catch (error) {
      protocol.lose(error);
      throw error;
    }
    if (isBeginning) this.hadAutocommit = (protocol.status & STATUS.autocommit) !== 0;
  }

  /**
   * Sends the commands and a plain statement as one text, on a pool that allows multiple statements. The
   * result is that of the statement alone.
   */
  async sendBefore<T>(options: QueryOptions): Promise<Reply<T>> {
    const protocol = this.#protocol;
    const deferred = this.#take();
    const prefix = `${deferred.join('; ')}; `;
    let answered = 0;
    try {
      const [results, fields] = await protocol.send<T[]>(
        'query',
        { ...options, sql: prefix + options.sql },
        () => answered++,
      );
      return [
        results[deferred.length] as T,
        (fields as unknown as FieldPacket[][])[deferred.length] as FieldPacket[],
      ];
    } catch (error) {
      const failed = Object(error) as { sql?: unknown };
      if (typeof failed.sql === 'string') failed.sql = failed.sql.replace(prefix, '');
      // If the driver refused a value and sent nothing, the next statement still needs the deferred commands,
      // so they are sent now.
      if (answered === 0 && !('sql' in failed) && !protocol.lost)
        await protocol.ask(deferred.join('; ')).catch(protocol.lose);
      else if (answered < deferred.length) protocol.lose(error);
      throw error;
    }
  }

  /** Sends `request`, with the commands at the start of its text. */
  async sendIn(request: CombinedRequest): Promise<Reply[]> {
    const protocol = this.#protocol;
    try {
      return await request.send(protocol, this.#take());
    } catch (error) {
      // The reply to a failed COMMIT has no status, and only the server's own error says how far it came.
      if (!request.statements[request.index] || !isStatementError(error)) protocol.lose(error);
      throw error;
    } finally {
      // Statements have run behind one that failed, so the transaction must not go on to commit them.
      const { unreadable, commits, statements } = request;
      if (unreadable && !commits && unreadable.index < statements.length - 1) protocol.lose(unreadable.error);
    }
  }

  #take(): string[] {
    this.isBegun ||= this.#commands.length > 0;
    return this.#commands.splice(0);
  }
}
