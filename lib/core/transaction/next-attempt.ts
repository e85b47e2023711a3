/** Whether an attempt that may be retried is followed by another. That is known only after the attempt has ended. */
export class NextAttempt {
  #follows: boolean | undefined;
  #wake: (() => void) | undefined;
  #actions: Promise<void> | undefined;

  /** Calls `action` once it is known, after the actions that came before. `action` must not reject. */
  whenKnown(action: (follows: boolean) => Promise<void>): void {
    this.#actions ??= new Promise((resolve) => {
      if (this.#follows === undefined) this.#wake = resolve;
      else resolve();
    });
    this.#actions = this.#actions.then(() => action(this.#follows === true));
  }

  /** Returns a promise for the actions, if there are any. */
  decide(follows: boolean): Promise<void> | undefined {
    this.#follows = follows;
    this.#wake?.();
    return this.#actions;
  }
}
