import type { QueryResult } from 'pg';
import type { Failure } from '../../core/errors';
import { markBatchIndex } from '../../core/statement/batch-index';
import type { PlannedStatement } from './batch-plan';
import type { Callback, Query, WireConnection } from './driver';
import { isSimpleQuery } from './hand-to-pg';
import { command } from './messages';
import type { OpenResult, QueryInternals } from './query-internals';
import type { TransactionWatch } from './transaction-watch';

const COMMIT = command('COMMIT');
const UNNAMED_PORTAL = { type: 'P', name: '' };

interface RowMessage {
  readonly fields: unknown;
}

/**
 * One exchange of several statements: Parse, Bind, Describe and Execute for each, then COMMIT if it travels with
 * them, then one Sync. After a failure the server skips everything up to that Sync.
 *
 * pg takes it for one query. It must be an instance of pg's own class, since a pipelining client refuses others.
 */
export class BatchExchange {
  readonly query: Query;
  readonly statements: readonly PlannedStatement[];
  /** The results of the statements that have finished. */
  readonly results: QueryResult[] = [];
  /** The first row that could not be decoded. The server knows nothing of that, and goes on. */
  unreadable: Failure | undefined;
  /** The server's answer to COMMIT. */
  commitTag: string | undefined;
  readonly #Result: QueryInternals['Result'];
  /** Set if COMMIT travels with the statements. */
  readonly #committing: TransactionWatch | undefined;
  /** The names that this exchange prepares. */
  #parsing: Set<string> | undefined;
  #open: OpenResult | undefined;

  constructor(
    { Query, Result }: QueryInternals,
    statements: readonly PlannedStatement[],
    committing: TransactionWatch | undefined,
    callback: Callback,
  ) {
    this.statements = statements;
    this.#Result = Result;
    this.#committing = committing;
    // A tracer that wraps client.query() sees the first statement's text.
    const query = (this.query = new Query(statements[0]?.source.text, undefined, callback));
    // V8 would put a function that is assigned straight to a property in the old generation, and the batch with it.
    const submit = (wire: unknown): void => this.#write(wire as WireConnection);
    const onDescription = (message: RowMessage): void => this.#decode(describeRows, message);
    const onRow = (message: RowMessage): void => this.#decode(addRow, message);
    const onComplete = (message: { text?: unknown }): void => this.#complete(message);
    query.submit = submit;
    query.handleRowDescription = onDescription;
    query.handleDataRow = onRow;
    query.handleCommandComplete = query.handleEmptyQuery = onComplete;
  }

  /** Tells pg that the statements which a failure made the server skip are not on their way to being prepared. */
  withdrawNames({ submittedNamedStatements }: WireConnection): void {
    for (const name of this.#parsing ?? []) Reflect.deleteProperty(submittedNamedStatements ?? {}, name);
  }

  #write(wire: WireConnection): void {
    const { binary: isClientBinary } = this.query;
    wire.stream.cork();
    try {
      for (const { source, text, name, values } of this.statements) {
        if (!name || this.#claim(name, text, wire)) wire.parse({ text, name, types: source.config?.types });
        // pg gives text for what it would have sent as a simple query.
        const binary = (isClientBinary || source.config?.binary) && !isSimpleQuery(source);
        wire.bind({ statement: name, values, binary });
        wire.describe(UNNAMED_PORTAL);
        wire.execute(undefined);
      }
      if (this.#committing && wire.stream.writable) wire.stream.write(COMMIT);
      wire.sync();
      this.#expectNext();
    } catch (error) {
      // Nothing has left the buffer, and half an exchange must never leave it. pg then fails the query.
      wire.stream.destroy(error as Error);
    } finally {
      wire.stream.uncork();
    }
  }

  /** Whether this exchange must prepare `name` now. */
  #claim(
    name: string,
    text: string,
    { parsedStatements, submittedNamedStatements }: WireConnection,
  ): boolean {
    if ((parsedStatements?.[name] ?? submittedNamedStatements?.[name]) !== undefined) return false;
    if ((this.#parsing ??= new Set()).has(name)) return false;
    this.#parsing.add(name);
    if (submittedNamedStatements) submittedNamedStatements[name] = text;
    return true;
  }

  /** At ParseComplete, pg records the name and the text that its query has at that moment. */
  #expectNext(): void {
    const next = this.statements[this.results.length];
    this.query.name = next?.name;
    if (next?.name) this.query.text = next.text;
    this.#open =
      next &&
      new this.#Result(next.source.config?.rowMode, next.source.config?.types ?? this.query._result?._types);
    // The COMMIT that comes next is the adapter's own, and no trouble.
    if (!next && this.#committing) this.#committing.isInTransaction = false;
  }

  #decode(step: (result: OpenResult, message: RowMessage) => void, message: RowMessage): void {
    if (this.unreadable || !this.#open) return;
    try {
      step(this.#open, message);
    } catch (error) {
      this.unreadable = { error: markBatchIndex(error, this.results.length) };
    }
  }

  /** For an empty statement, pg passes its connection in place of a message. */
  #complete(message: { text?: unknown }): void {
    const tag = typeof message.text === 'string' ? message.text : undefined;
    if (!this.#open) {
      this.commitTag = tag;
      return;
    }
    if (tag) this.#open.addCommandComplete(message);
    this.results.push(this.#open);
    this.#expectNext();
  }
}

function describeRows(result: OpenResult, { fields }: RowMessage): void {
  result.addFields(fields);
}

function addRow(result: OpenResult, { fields }: RowMessage): void {
  result.addRow(result.parseRow(fields));
}
