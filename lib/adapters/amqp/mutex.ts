import { finishesWithin } from '../../core/timing/deadline';
import { notSentInTime } from './channel-handle';

/** Runs tasks one at a time, in order. One whose turn has not come within `timeout` is rejected, and never runs. */
export class Mutex {
  readonly #timeout: number;
  #last: Promise<unknown> = Promise.resolve();

  constructor(timeout: number) {
    this.#timeout = timeout;
  }

  run<T>(task: () => Promise<T>): Promise<T> {
    const ahead = this.#last;
    const result = finishesWithin(this.#timeout, ahead).then((isAcquired) => {
      if (!isAcquired) throw notSentInTime(this.#timeout);
      return task();
    });
    // The results are dropped, or each would keep the one before it in memory for ever.
    this.#last = Promise.allSettled([ahead, result]).then(() => undefined);
    return result;
  }
}
