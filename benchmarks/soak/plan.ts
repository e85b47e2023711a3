import { createHash } from 'node:crypto';

export const ACCOUNTS = 40;
export const OPENING_BALANCE = 1_000;

/** What goes wrong in a transfer, and in what share of them. */
const MISHAPS = {
  throws: 0.03,
  'violates a constraint': 0.02,
  'fails in a savepoint': 0.03,
  'is unsubscribed': 0.03,
  'is unsubscribed in a slow statement': 0.002,
  'times out': 0.03,
  'kills a connection': 0.002,
};

export interface Plan {
  readonly id: number;
  readonly from: number;
  readonly to: number;
  readonly amount: number;
  readonly mishap: keyof typeof MISHAPS | undefined;
  /** From 0 up to 1: when the mishap strikes, or whom. */
  readonly chance: number;
  /** Its statements go in one `batch()`, unless its mishap needs a step that is no statement. */
  readonly isBatch: boolean;
  readonly isolation: 'READ_COMMITTED' | 'REPEATABLE_READ';
}

/** A seed fixes every transfer and its mishap. How they interleave is up to the machine. */
export function planOf(seed: string, id: number): Plan {
  const digest = createHash('sha256').update(`${seed}/${id}`).digest();
  const draw = (index: number): number => digest.readUInt32LE(index * 4) / 2 ** 32;
  const from = Math.floor(draw(0) * ACCOUNTS);
  let luck = draw(3);
  return {
    id,
    from,
    to: (from + 1 + Math.floor(draw(1) * (ACCOUNTS - 1))) % ACCOUNTS,
    amount: 1 + Math.floor(draw(2) * 50),
    mishap: (Object.keys(MISHAPS) as (keyof typeof MISHAPS)[]).find((name) => (luck -= MISHAPS[name]) < 0),
    chance: draw(4),
    isBatch: draw(6) < 1 / 3,
    isolation: draw(5) < 0.5 ? 'READ_COMMITTED' : 'REPEATABLE_READ',
  };
}
