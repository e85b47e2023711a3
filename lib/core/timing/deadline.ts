/** How long each step of a clean-up (a cancel, a ROLLBACK) may take before the connection is given up. */
export const CLEAN_UP_TIMEOUT = 3_000;

/** The longest delay that `setTimeout` accepts. With a longer one, the timer fires at once. */
export const MAX_DELAY = 2 ** 31 - 1;

/** Whether `work` resolved within `ms`. A rejection in time is passed on, and a later one dropped. */
export function finishesWithin(ms: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, ms, false);
    work.then(() => resolve(true), reject).finally(() => clearTimeout(timer));
  });
}

/** Waits for one step of a clean-up, and rejects if it outlasts `CLEAN_UP_TIMEOUT`. */
export async function cleanUp(step: string, work: Promise<unknown>): Promise<void> {
  if (!(await finishesWithin(CLEAN_UP_TIMEOUT, work))) {
    throw new Error(`${step} did not finish within ${CLEAN_UP_TIMEOUT} ms.`);
  }
}
