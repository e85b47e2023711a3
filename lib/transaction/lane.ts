import { Wakeup } from '../timing/wakeup';

/** A place in a lane. */
export class Turn {
  readonly lane: Lane;
  previous: Turn | undefined;
  next: Turn | undefined;
  /** The lane of the savepoint that this turn is held for. */
  savepoint: Lane | undefined;
  state: 'waiting' | 'granted' | 'left' = 'waiting';
  /** Called once, when a waiting turn is granted or left. */
  onChange: (() => void) | undefined;

  constructor(lane: Lane) {
    this.lane = lane;
  }
}

/**
 * The order in which work gets a transaction's connection: first come, first served, one at a time.
 *
 * A savepoint scope, or a callback that was lent the connection, holds one turn for as long as it lasts
 * and has a lane of its own inside that turn. That is all it takes to make everybody else wait for it.
 */
export class Lane {
  /** The turn that this lane runs inside. */
  readonly #gate: Turn | undefined;
  readonly #emptied = new Wakeup();
  #first: Turn | undefined;
  #last: Turn | undefined;
  #savepoints = 0;
  #emptySince = 0;

  constructor(gate?: Turn) {
    this.#gate = gate;
  }

  get isEmpty(): boolean {
    return this.#first === undefined;
  }

  /** A turn taken now could have to wait for a savepoint scope. */
  get isBehindSavepoint(): boolean {
    return this.#savepoints > 0 || !this.#isRunning;
  }

  get #isRunning(): boolean {
    return this.#gate?.state !== 'waiting';
  }

  emptied(): Promise<void> {
    return this.#emptied.wait();
  }

  take(): Turn {
    const turn = new Turn(this);
    turn.previous = this.#last;
    if (this.#last) this.#last.next = turn;
    else this.#first = turn;
    this.#last = turn;
    if (this.#first === turn && this.#isRunning) turn.state = 'granted';
    return turn;
  }

  /** Joins the queue on behalf of a savepoint, and returns the savepoint's own lane. */
  takeForSavepoint(): Lane {
    const turn = this.take();
    this.#savepoints++;
    turn.savepoint = new Lane(turn);
    turn.savepoint.#emptySince = performance.now();
    return turn.savepoint;
  }

  /** Gives up the turn that this lane runs inside. */
  close(): void {
    this.#gate?.lane.leave(this.#gate);
    this.#emptied.notify();
  }

  leave(turn: Turn): void {
    if (turn.state === 'left') return;
    const { previous, next, state } = turn;
    if (previous) previous.next = next;
    else this.#first = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    turn.previous = turn.next = undefined;
    turn.state = 'left';
    if (turn.savepoint) this.#savepoints--;

    if (state === 'waiting') turn.onChange?.();
    else this.#grantFirst();
    if (this.isEmpty) this.#emptied.notify();
  }

  /** For how many ms the savepoint scope that holds this lane up has had nothing to send, or 0. */
  stalledFor(): number {
    if (!this.#isRunning && this.#gate) return this.#gate.lane.stalledFor();
    return this.#first ? (this.#first.savepoint?.stalledFor() ?? 0) : performance.now() - this.#emptySince;
  }

  #grantFirst(): void {
    const turn = this.#first;
    if (!turn) {
      if (this.#gate) this.#emptySince = performance.now();
      return;
    }
    turn.state = 'granted';
    turn.onChange?.();
    if (turn.savepoint) turn.savepoint.#grantFirst();
  }
}
