import { noop } from 'rxjs';
import { sqlFamilies } from '../../adapters/sql/sql-connection';
import type { AdapterConnection, TransactionAdapter } from '../../core/adapter/adapter';
import { WITHDRAWN } from '../../core/connection/lease';
import type { RoutedSession } from '../../core/connection/router';
import { Session, type SessionSetup } from '../../core/connection/session';
import { PoolDeadlockError } from '../../core/errors';
import type { ReplicaRotation } from './replica-rotation';
import type { Target } from './routing-options';
import type { Tenant } from './tenant';

/** A session on one member of a tenant. It waits for the tenant's lookup, and goes past a replica that is down. */
export class MemberSession extends Session implements RoutedSession {
  readonly #rotation: ReplicaRotation;
  #tenant: Tenant | undefined;
  #release: () => void;
  /** The member that is asked for the connection in place of `adapter`. */
  #substitute: TransactionAdapter | undefined;

  /** `setup` has the router as its adapter. `choose` is called once the lookup has answered, and may throw. */
  constructor(
    setup: SessionSetup,
    tenant: Tenant,
    rotation: ReplicaRotation,
    choose: () => TransactionAdapter,
  ) {
    super(tenant.target ? { ...setup, adapter: choose() } : setup);
    this.#rotation = rotation;
    this.#tenant = tenant;
    this.#release = tenant.hold();
    if (tenant.target) return;
    this.lookup = tenant.lookup?.then(() => {
      this.adapter = choose();
      this.lookup = undefined;
    });
    this.lookup?.catch(noop);
  }

  holdMember(): () => void {
    return this.#tenant?.hold() ?? noop;
  }

  override connect(): Promise<AdapterConnection> {
    if (this.lookup) return this.lookup.then(() => this.connect());
    const target = this.#tenant?.target;
    if (!target || this.isLeaving) return Promise.reject(WITHDRAWN);
    return this.adapter === target.primary ? super.connect() : this.#connectToReader(target);
  }

  override adopt(connection: AdapterConnection, adapter: TransactionAdapter): void {
    super.adopt(connection, adapter === this.#substitute ? this.adapter : adapter);
  }

  override close(): Promise<unknown> | undefined {
    const closing = super.close();
    const release = this.#release;
    // A context can outlive the session, and must not keep an evicted tenant.
    this.#tenant = undefined;
    this.#release = noop;
    if (closing) void closing.then(release);
    else release();
    return closing;
  }

  /**
   * Nothing has been sent yet, so the transaction can move. A SQL adapter's statements run on any connection of its
   * kind. Another kind's may be tied to its own client, so there the transaction fails, and only later ones move.
   */
  async #connectToReader(target: Target): Promise<AdapterConnection> {
    const rotation = this.#rotation;
    const canMove = sqlFamilies.has(this.adapter);
    const tried: TransactionAdapter[] = [];
    let member = canMove && rotation.isSkipped(this.adapter) ? rotation.next(target) : this.adapter;
    for (; member !== target.primary; member = rotation.next(target, tried)) {
      tried.push(member);
      rotation.noteAttempt(member);
      try {
        const connection = await this.borrow((this.#substitute = member));
        rotation.noteSuccess(member);
        return connection;
      } catch (error) {
        if (error === WITHDRAWN || error instanceof PoolDeadlockError) throw error;
        rotation.noteFailure(member);
        if (!canMove || this.isLeaving || this.fault) throw error;
        this.supervisor.report(error, 'connecting to a replica, which is now skipped', this.name);
      }
    }
    return this.borrow((this.#substitute = member));
  }
}
