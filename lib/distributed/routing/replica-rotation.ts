import type { TransactionAdapter } from '../../core/adapter/adapter';
import type { Target } from './routing-options';

/** Chooses among a target's replicas in turn, and skips for a time those that gave no connection. */
export class ReplicaRotation {
  readonly #cooldown: number;
  /**
   * The index of each primary's next replica. With one counter for all, two tenants that alternate would each
   * get the same replica every time.
   */
  readonly #nextReplica = new WeakMap<TransactionAdapter, number>();
  /** A replica stays here after its time is over, until it has given a connection. */
  readonly #skippedUntil = new WeakMap<TransactionAdapter, number>();

  constructor(cooldown: number) {
    this.#cooldown = cooldown;
  }

  /** The next replica that is not skipped or in `tried`, or the primary if there is none. */
  next({ primary, replicas }: Target, tried: readonly TransactionAdapter[] = []): TransactionAdapter {
    const first = this.#nextReplica.get(primary) ?? 0;
    for (let step = 0; step < replicas.length; step++) {
      const turn = (first + step) % replicas.length;
      const replica = replicas[turn] as TransactionAdapter;
      if (this.isSkipped(replica) || tried.includes(replica)) continue;
      this.#nextReplica.set(primary, turn + 1);
      return replica;
    }
    return primary;
  }

  isSkipped(replica: TransactionAdapter): boolean {
    const until = this.#skippedUntil.get(replica);
    return until !== undefined && performance.now() < until;
  }

  /** One transaction finds out whether a replica is back, and the others go on skipping it meanwhile. */
  noteAttempt(replica: TransactionAdapter): void {
    if (this.#skippedUntil.has(replica)) this.noteFailure(replica);
  }

  noteFailure(replica: TransactionAdapter): void {
    this.#skippedUntil.set(replica, performance.now() + this.#cooldown);
  }

  noteSuccess(replica: TransactionAdapter): void {
    this.#skippedUntil.delete(replica);
  }
}
