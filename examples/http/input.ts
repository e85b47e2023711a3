import { Problem } from './problems';

const MAX_INT = 2 ** 31 - 1;

export interface Transfer {
  /** Chosen by the client, so that sending a transfer twice is harmless. */
  readonly id: string;
  readonly from: number;
  readonly to: number;
  readonly amount: number;
}

export function parseTransfer(body: unknown): Transfer {
  const { id, from, to, amount } = Object(body) as Record<string, unknown>;
  if (typeof id !== 'string' || !/^[\w-]{1,64}$/.test(id)) {
    throw invalid('"id" must be 1 to 64 letters, digits, hyphens or underscores.');
  }
  const transfer = { id, from: whole(from, 'from'), to: whole(to, 'to'), amount: whole(amount, 'amount') };
  if (from === to) throw invalid('"from" and "to" must differ.');
  return transfer;
}

export function parseAccountId(text: string): number {
  return whole(/^\d+$/.test(text) ? Number(text) : undefined, 'id');
}

function whole(value: unknown, name: string): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= 1 && value <= MAX_INT) return value;
  throw invalid(`"${name}" must be a whole number from 1 to ${MAX_INT}.`);
}

const invalid = (message: string): Problem => new Problem(400, 'INVALID', message);
