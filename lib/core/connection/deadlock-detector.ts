/** A transaction or an autocommit statement that holds connections or waits for them. */
export interface Borrower {
  /** The borrowers in whose scopes this one runs. The detector assumes that they are waiting for it. */
  readonly enclosing: readonly Borrower[];
  /** The borrower is about to give its connections back, without waiting for the work inside it. */
  readonly isLeaving: boolean;
}

/** One borrower's claim on one connection. */
export interface Claim {
  readonly borrower: Borrower;
  /** Refuses the claim. The implementation must call `stopWaiting`. */
  deadlocked(poolSize: number): void;
}

const detectors = new WeakMap<object, DeadlockDetector>();

/**
 * Detects pool deadlocks. It tracks which borrowers hold the pool's connections, and which of them are
 * waiting for inner work that needs another connection.
 */
export class DeadlockDetector {
  /**
   * This is an array, because a Set's discarded tables would keep ended transactions alive until a full
   * garbage collection.
   */
  readonly #holding: Claim[] = [];
  readonly #waitingInside = new Map<Borrower, Set<Claim>>();
  #size = Infinity;

  static of({ pool, size }: { readonly pool: object; readonly size: number }): DeadlockDetector {
    let detector = detectors.get(pool);
    if (!detector) detectors.set(pool, (detector = new DeadlockDetector()));
    detector.#size = size;
    return detector;
  }

  /** Call `stopWaiting` with the same `enclosing` when the wait ends, however it does. */
  wait(claim: Claim, enclosing: readonly Borrower[]): void {
    for (const borrower of enclosing) {
      this.#waitingInside.set(borrower, (this.#waitingInside.get(borrower) ?? new Set()).add(claim));
    }
    if (enclosing.length > 0 && this.#isDeadlocked()) claim.deadlocked(this.#size);
  }

  stopWaiting(claim: Claim, enclosing: readonly Borrower[]): void {
    for (const borrower of enclosing) {
      const claims = this.#waitingInside.get(borrower);
      if (claims?.delete(claim) && claims.size === 0) this.#waitingInside.delete(borrower);
    }
  }

  hold(claim: Claim): void {
    this.#holding.push(claim);
    if (this.#waitingInside.size === 0) return;
    // A lazy transaction can take the last connection when work inside it is waiting already.
    for (const inner of this.#waitingInside.get(claim.borrower) ?? []) {
      if (this.#isDeadlocked()) inner.deadlocked(this.#size);
    }
  }

  release(claim: Claim): void {
    const index = this.#holding.indexOf(claim);
    if (index < 0) return;
    const last = this.#holding.pop() as Claim;
    if (last !== claim) this.#holding[index] = last;
  }

  #isDeadlocked(): boolean {
    if (this.#holding.length < this.#size) return false;
    for (const { borrower } of this.#holding) {
      if (borrower.isLeaving || !this.#waitingInside.has(borrower)) return false;
    }
    return true;
  }
}
