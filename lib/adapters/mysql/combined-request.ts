import type { FieldPacket, QueryOptions, ResultSetHeader } from 'mysql2';
import { type Combinable, toCombinable } from './combinable';
import { probeBehind } from './cut-short';
import {
  allowsMultipleStatements,
  isCompressed,
  type NativeConnection,
  type QueryCommand,
  STATUS,
} from './driver';
import { isTerminal } from './failures';
import { switchAround } from './multi-statement-switch';
import type { ProtocolHandler, Reply } from './protocol-handler';

type TypeCast = Extract<QueryOptions['typeCast'], (...args: never[]) => unknown>;

/** Bytes of statements that fit the network buffer which a server starts with, whatever its max_allowed_packet. */
export const SMALL_TEXT = 15_000;

/** Milliseconds from a kill until the server is asked whether it has stopped. */
const PROBE_DELAY = 1_000;

/** A request for one statement, with room for the deferred commands, if it may share its text with them. */
export function toCarrier(native: NativeConnection, options: QueryOptions): CombinedRequest | undefined {
  const statement = toCombinable(native, options);
  return statement && Buffer.byteLength(statement.text) <= SMALL_TEXT
    ? new CombinedRequest([statement], false)
    : undefined;
}

/**
 * One text of several statements: the adapter's own commands, a user's statements, and perhaps COMMIT. The
 * server stops at the first that fails, which it would not do between two requests.
 */
export class CombinedRequest {
  readonly statements: readonly Combinable[];
  readonly commits: boolean;
  /** The first error of a `typeCast`. The server knows nothing of it, and has gone on. */
  unreadable: { readonly error: unknown; readonly index: number } | undefined;
  #command: QueryCommand | undefined;
  #leading = 0;
  /** Asks whether the server is still at the text. It is there for as long as that is an open question. */
  #probe: (() => void) | undefined;

  constructor(statements: readonly Combinable[], commits: boolean) {
    this.statements = statements;
    this.commits = commits;
  }

  get isSent(): boolean {
    return this.#command !== undefined;
  }

  /** The statement that the reply has reached. It is negative at a leading command, and past the last at COMMIT. */
  get index(): number {
    return (this.#command?._resultIndex ?? 0) - this.#leading;
  }

  /** Resolves with what each statement would have given alone. */
  async send(protocol: ProtocolHandler, leading: readonly string[]): Promise<Reply[]> {
    const texts = [...leading, ...this.statements.map(({ text }) => text)];
    if (this.commits) texts.push('COMMIT');
    this.#leading = leading.length;
    try {
      const [results, fields] = await this.#exchange(protocol, texts.join('; '));
      return this.statements.map((_, index) => {
        const at = leading.length + index;
        const result = (results as unknown[])[at];
        if (!Array.isArray(result)) (result as ResultSetHeader).serverStatus &= ~STATUS.moreResults;
        return [result, (fields as unknown as FieldPacket[][])[at] as FieldPacket[]];
      });
    } catch (error) {
      // The whole text would put the values of every statement in a log.
      const failed = Object(error) as { sql?: unknown };
      if (typeof failed.sql === 'string') failed.sql = texts[leading.length + this.index];
      throw error;
    }
  }

  /** Called as the request is killed. The wait is long because some proxies drop a client that asks out of turn. */
  expectEnd(): void {
    setTimeout(() => this.#probe?.(), PROBE_DELAY).unref();
  }

  /** The outcome of a request for one statement, as `query()` gives it. */
  onlyReply<T>([reply]: readonly Reply[]): Reply<T> {
    if (this.unreadable) throw this.unreadable.error;
    return reply as Reply<T>;
  }

  #exchange(protocol: ProtocolHandler, sql: string): Promise<Reply> {
    const { native } = protocol;
    return protocol.exchange<Reply>((settle) => {
      // The outcome waits for the answer to a request that was sent behind the text.
      let hasFollower = !allowsMultipleStatements(native);
      let report: (() => void) | undefined;
      const onResult = (error: unknown, results: unknown, fields: unknown): void => {
        this.#probe = undefined;
        report = () => settle(error, [results, fields] as Reply);
        if (!hasFollower || isTerminal(error)) report();
      };
      const command = native.constructor.createQuery(sql, [], onResult, native.config);
      const onFollowerAnswered = (): void => {
        hasFollower = false;
        report?.();
      };
      if (hasFollower) {
        protocol.diagnostics.noteOptionSet();
        switchAround(command, native, onFollowerAnswered);
      } else if (this.commits && !isCompressed(native)) {
        // Without COMMIT the outcome is no question, and the core closes a connection that does not answer.
        const probe = (): void => {
          this.#probe = undefined;
          if (protocol.lost) return;
          hasFollower = true;
          probeBehind(command, native, onFollowerAnswered);
        };
        this.#probe = probe;
      }
      this.#decodeEachByItsOptions(command, native.config.typeCast);
      this.#command = command;
      // query() is where tracing hooks in, but it would give the finished text to a pool's own formatter.
      return native.config.queryFormat ? native.addCommand(command) : native.query(command);
    });
  }

  /** The driver announces the fields of a result just before it reads its options to build a row parser. */
  #decodeEachByItsOptions(command: QueryCommand, poolTypeCast: unknown): void {
    if (typeof poolTypeCast !== 'function' && !this.statements.some(({ options }) => hasOwnOptions(options)))
      return;
    let shared: object | undefined;
    command.on('fields', (fields: unknown) => {
      const options = this.statements[this.index]?.options;
      if (!fields || !options) return;
      shared ??= command.options;
      const typeCast = [options.typeCast, poolTypeCast].find((cast) => typeof cast === 'function');
      command.options =
        typeCast || hasOwnOptions(options)
          ? Object.assign({}, shared, options, typeCast && { typeCast: this.#guard(typeCast as TypeCast) })
          : shared;
    });
  }

  /** If `typeCast` threw into the driver, the rest of the reply would be lost, and with it the outcome. */
  #guard(typeCast: TypeCast): TypeCast {
    return (field, next): unknown => {
      try {
        return this.unreadable ? null : typeCast(field, next);
      } catch (error) {
        this.unreadable = { error, index: this.index };
        return null;
      }
    };
  }
}

/** Every statement has `sql` and `values`. */
function hasOwnOptions(options: QueryOptions): boolean {
  return Object.keys(options).length > 2;
}
