import { ConditionVariable } from '../timing/condition-variable';

/** A position in a `StatementQueue`. */
export class Turn {
  readonly queue: StatementQueue;
  previous: Turn | undefined;
  next: Turn | undefined;
  /** The queue of the savepoint or callback that holds this turn. */
  inner: StatementQueue | undefined;
  /** `'passed'` means that the turn's statement is in flight, and the turns behind it need not wait. */
  state: 'waiting' | 'granted' | 'passed' | 'left' = 'waiting';
  /** Called once, when a waiting turn is granted or left. */
  onChange: (() => void) | undefined;

  constructor(queue: StatementQueue) {
    this.queue = queue;
  }

  /** Other turns wait behind this one, in its own queue or in an outer one. */
  get isHoldingUp(): boolean {
    return this.next !== undefined || this.queue.outerTurn?.isHoldingUp === true;
  }
}

/**
 * The order in which work gets a transaction's connection: first come, first served, one at a time.
 *
 * A savepoint scope, or a callback that was lent the connection, holds one turn for as long as it lasts, and
 * has a queue of its own inside that turn. All other work therefore waits for it.
 */
export class StatementQueue {
  /** The turn of the outer queue that this queue runs inside. */
  readonly outerTurn: Turn | undefined;
  readonly #isSavepoint: boolean;
  readonly #emptied = new ConditionVariable();
  #first: Turn | undefined;
  #last: Turn | undefined;
  /** Set during `fill`. */
  #reserved: Turn | undefined;
  #passed = 0;
  #emptySince = 0;

  constructor(outerTurn?: Turn, holder?: 'savepoint' | 'callback') {
    this.outerTurn = outerTurn;
    this.#isSavepoint = holder === 'savepoint';
    if (!outerTurn) return;
    outerTurn.inner = this;
    this.#emptySince = performance.now();
  }

  get isEmpty(): boolean {
    return this.#first === undefined && this.#passed === 0;
  }

  /** A turn waits behind the one under way. */
  get hasWaiters(): boolean {
    return this.#first?.next !== undefined;
  }

  /** A savepoint scope, at any depth inside this queue, has the connection. */
  get isHeldBySavepoint(): boolean {
    const inner = this.#first?.inner;
    return inner !== undefined && (inner.#isSavepoint || inner.isHeldBySavepoint);
  }

  /** The outermost queue that this one runs inside, or else this one. */
  get root(): StatementQueue {
    return this.outerTurn?.queue.root ?? this;
  }

  get #isRunning(): boolean {
    return this.outerTurn?.state !== 'waiting';
  }

  emptied(): Promise<void> {
    return this.#emptied.wait();
  }

  take(): Turn {
    const turn = new Turn(this);
    const next = (turn.next = this.#reserved);
    const previous = (turn.previous = next ? next.previous : this.#last);
    if (previous) previous.next = turn;
    else this.#first = turn;
    if (next) {
      next.previous = turn;
      next.state = 'waiting';
    } else {
      this.#last = turn;
    }
    if (!previous && this.#isRunning) turn.state = 'granted';
    return turn;
  }

  /** Gives the place of `reserved`, which was taken for work that could not start yet, to the turns that `start` takes. */
  fill(reserved: Turn, start: () => void): void {
    this.#reserved = reserved;
    try {
      start();
    } finally {
      this.#reserved = undefined;
      this.leave(reserved);
    }
  }

  /** Gives up the turn that this queue runs inside. */
  close(): void {
    this.outerTurn?.queue.leave(this.outerTurn);
    this.#emptied.notify();
  }

  /** Lets the next turn go ahead, while this one keeps the queue from being empty. */
  pass(turn: Turn): void {
    this.#unlink(turn);
    turn.state = 'passed';
    this.#passed++;
    this.#grantFirst();
  }

  leave(turn: Turn): void {
    const { state } = turn;
    if (state === 'left') return;
    if (state === 'passed') this.#passed--;
    else this.#unlink(turn);
    turn.state = 'left';

    if (state === 'waiting') turn.onChange?.();
    else if (state === 'granted') this.#grantFirst();
    if (!this.isEmpty) return;
    if (this.#isSavepoint && state !== 'waiting') this.#emptySince = performance.now();
    this.#emptied.notify();
  }

  /**
   * For how many ms the savepoint scope that blocks this queue has had nothing to send, or 0 if none blocks
   * it.
   */
  stalledFor(): number {
    if (!this.#isRunning && this.outerTurn) return this.outerTurn.queue.stalledFor();
    if (this.#passed > 0) return 0;
    if (this.#first) return this.#first.inner?.stalledFor() ?? 0;
    return this.#isSavepoint ? performance.now() - this.#emptySince : 0;
  }

  #unlink(turn: Turn): void {
    const { previous, next } = turn;
    if (previous) previous.next = next;
    else this.#first = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    turn.previous = turn.next = undefined;
  }

  #grantFirst(): void {
    const turn = this.#first;
    if (!turn) {
      if (this.#isSavepoint) this.#emptySince = performance.now();
      return;
    }
    turn.state = 'granted';
    turn.onChange?.();
    if (turn.inner) turn.inner.#grantFirst();
  }
}
