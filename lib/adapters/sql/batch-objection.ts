import { type Grammar, intentOf } from './intent';

/** Why `sql` may not be in a batch, if it begins or ends a transaction. `values` are its parameters. */
export function objectToControl(sql: string, grammar: Grammar, values?: unknown): string | undefined {
  return intentOf(sql, grammar, values).traits.has('control')
    ? 'would begin or end a transaction, so nothing was sent. A batch is atomic without BEGIN and COMMIT.'
    : undefined;
}
