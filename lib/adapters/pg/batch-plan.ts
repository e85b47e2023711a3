/** Does all that can fail before a batch is written, so that a bad statement sends nothing. */
import { markBatchIndex } from '../../core/statement/batch-index';
import { objectToControl } from '../sql/batch-objection';
import { tokensAt } from '../sql/lexer';
import type { WireConnection } from './driver';
import { PG_GRAMMAR } from './grammar';
import type { Prepared } from './prepared-statements';
import type { Statement } from './query-config';
import type { QueryInternals } from './query-internals';

/** A statement as it goes on the wire. */
export interface PlannedStatement {
  readonly source: Statement;
  readonly text: string;
  readonly name: string | undefined;
  readonly values: unknown[] | undefined;
  /** It has a name from `prepare`, and the server has had that since an earlier exchange. */
  readonly wasOnServer: boolean;
}

const STANDARD_STREAM = /\bstd(?:in|out)\b/i;

/** Why a statement may not be in a batch, if it may not. */
export function objectTo({ text, values, config }: Statement): string | undefined {
  if (config?.query_timeout) return "has a query_timeout of its own. Give the batch's scope a timeout.";
  // During COPY the server would take the statements behind it for data.
  if (STANDARD_STREAM.test(text) && tokensAt(text, 0, PG_GRAMMAR, 1)[0]?.text === 'copy')
    return 'is a COPY that needs a stream. Run it inside use().';
  return objectToControl(text, PG_GRAMMAR, values);
}

/** `prepared` has the names that the adapter's `prepare` gives, by text. */
export function planBatch(
  statements: readonly Statement[],
  prepared: ReadonlyMap<string, Prepared | undefined> | undefined,
  { encode }: QueryInternals,
  wire: WireConnection,
): PlannedStatement[] {
  const planned: PlannedStatement[] = [];
  let ownNames: Map<string, string> | undefined;
  try {
    for (const source of statements) {
      const values = source.values?.map((value) => encode(value));
      const ownName = source.config?.name;
      const given = mayBeNamed(source) ? prepared?.get(source.text) : undefined;
      const text = ownName
        ? textOf(ownName, source.text, (ownNames ??= new Map<string, string>()), wire)
        : source.text;
      const wasOnServer = given !== undefined && wire.parsedStatements?.[given.name] !== undefined;
      planned.push({ source, text: given?.text ?? text, name: given?.name ?? ownName, values, wasOnServer });
    }
  } catch (error) {
    throw markBatchIndex(error, planned.length);
  }
  return planned;
}

/** Whether the adapter's `prepare` applies to a statement. */
export function mayBeNamed({ values, config }: Statement): boolean {
  return config?.name === undefined && !!values?.length;
}

/** The text of a user's named statement. As in pg, a name stands for one text on a connection. */
function textOf(name: string, text: string, inBatch: Map<string, string>, wire: WireConnection): string {
  const known = inBatch.get(name) ?? wire.parsedStatements?.[name] ?? wire.submittedNamedStatements?.[name];
  if (known === undefined && text === '')
    throw new TypeError(`The statement named ${JSON.stringify(name)} has not been given a text.`);
  if (known !== undefined && text !== '' && text !== known)
    throw new TypeError(`The statement name ${JSON.stringify(name)} is in use for another text.`);
  inBatch.set(name, known ?? text);
  return known ?? text;
}
