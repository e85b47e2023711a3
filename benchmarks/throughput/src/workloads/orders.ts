/** Each concurrent caller has a lane, and no two lanes share a row, so that no lock is ever waited for. */
export const LANES = 64;
export const TELLERS_PER_BRANCH = 10;

/** The values for one transaction. */
export interface Order {
  readonly lane: number;
  readonly from: number;
  readonly to: number;
  readonly branch: number;
  readonly teller: number;
  readonly debit: number;
  readonly credit: number;
}

/** The lower half of the accounts pays, and the upper half is paid. */
export function orderFor(lane: number, serial: number, accounts: number): Order {
  const payers = accounts / 2;
  const from = (serial * LANES + lane) % payers;
  return {
    lane,
    from,
    to: payers + from,
    branch: lane,
    teller: lane * TELLERS_PER_BRANCH + (serial % TELLERS_PER_BRANCH),
    debit: 1,
    credit: 1,
  };
}

/** Accounts start empty and may be overdrawn by this much, which no run reaches. */
const OVERDRAFT = 1_000_000;

export const isCovered = (balance: number, debit: number): boolean => balance + OVERDRAFT >= debit;

/** The values of five rows of history. */
export const entriesOf = ({ teller, branch, to }: Order): number[][] =>
  [1, 2, 3, 4, 5].map((delta) => [teller, branch, to, delta]);
