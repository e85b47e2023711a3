/** The ms to wait after failure number `attempt`: `first`, doubled each time up to `longest`, give or take half. */
export function backoff(attempt: number, first: number, longest: number): number {
  return Math.min(first * 2 ** Math.min(attempt - 1, 30), Math.max(first, longest)) * (0.5 + Math.random());
}
