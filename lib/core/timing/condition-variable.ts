/** A condition variable. It costs nothing until somebody waits. */
export class ConditionVariable {
  #next: Promise<void> | undefined;
  #resolve: (() => void) | undefined;

  /** Resolves at the next `notify()`. Check the condition again afterwards. */
  wait(): Promise<void> {
    return (this.#next ??= new Promise((resolve) => (this.#resolve = resolve)));
  }

  notify(): void {
    this.#resolve?.();
    this.#next = this.#resolve = undefined;
  }
}
