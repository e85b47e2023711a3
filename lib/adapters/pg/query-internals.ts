/** The parts of pg's `Query` that a batch reuses. The adapter imports no code of pg, so it asks a client for them. */
import type { QueryResult } from 'pg';
import { noop } from 'rxjs';
import type { Client, ClientClass } from './driver';
import { queryClassOf } from './hand-to-pg';

/** pg's `Result`, while its messages come in. */
export interface OpenResult extends QueryResult {
  addFields(fields: unknown): void;
  parseRow(fields: unknown): unknown;
  addRow(row: unknown): void;
  addCommandComplete(message: unknown): void;
}

export interface QueryInternals {
  readonly Query: NonNullable<ClientClass['Query']>;
  readonly Result: new (rowMode: string | undefined, types: unknown) => OpenResult;
  /** Turns a parameter into a string, a Buffer or null. It throws for a value that cannot be sent. */
  readonly encode: (value: unknown) => unknown;
}

const RESULT_METHODS = ['addFields', 'parseRow', 'addRow', 'addCommandComplete'];

const found = new WeakMap<object, QueryInternals | undefined>();

/** Gives nothing for a version of pg that lacks one of them. */
export function queryInternalsOf(client: Client): QueryInternals | undefined {
  const Query = queryClassOf(client);
  if (!Query) return undefined;
  if (!found.has(Query)) found.set(Query, probe(Query));
  return found.get(Query);
}

/** Submits a query to a connection that sends nothing, and keeps the encoder that pg passes along with Bind. */
function probe(Query: QueryInternals['Query']): QueryInternals | undefined {
  let encode: QueryInternals['encode'] | undefined;
  const wire = {
    stream: { cork: noop, uncork: noop },
    parsedStatements: {},
    submittedNamedStatements: {},
    parse: noop,
    bind: ({ valueMapper }: { valueMapper?: QueryInternals['encode'] }) => (encode = valueMapper),
    describe: noop,
    execute: noop,
    flush: noop,
    sync: noop,
  };
  try {
    const query = new Query('SELECT $1', [1], noop);
    const result = query._result as Record<string, unknown>;
    query.submit(wire);
    if (!encode || RESULT_METHODS.some((method) => typeof result[method] !== 'function')) return undefined;
    return { Query, Result: result.constructor as QueryInternals['Result'], encode };
  } catch {
    return undefined;
  }
}
