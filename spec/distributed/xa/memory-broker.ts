/** A broker in memory with XA's manners, and an adapter for it such as a third party would write from the public types. */
import { statement, type TwoPhaseAdapter, type TwoPhaseParticipant, type Xid } from '../../../lib';

const keyOf = ({ gtrid, bqual }: Xid) => `${gtrid} ${bqual}`;

export class Broker {
  name = 'broker-1';
  isDown = false;
  readonly delivered: number[] = [];
  readonly prepared = new Map<string, { xid: Xid; messages: number[] }>();
  /** The commands that it has answered. */
  readonly commands: string[] = [];
  /** Runs before each command, and may throw or wait. */
  before: (command: string, channel: Channel) => unknown = () => undefined;
  /** How many connections are out. */
  out = 0;
}

export class Channel {
  isLost = false;
  held: number[] | undefined;
  definition;
  #isReleased = false;

  constructor(
    readonly broker: Broker,
    readonly host,
  ) {
    broker.out++;
  }

  async call<T>(command: string, action: () => T) {
    if (!this.isLost) await this.broker.before(command, this);
    if (this.isLost) throw new Error('The channel is closed.');
    this.broker.commands.push(command);
    return action();
  }

  send(id: number) {
    if (this.definition?.readOnly) throw new Error('The transaction is read-only.');
    (this.held ?? this.broker.delivered).push(id);
  }

  begin(definition) {
    [this.held, this.definition] = [[], definition];
  }

  commit(command = 'commit') {
    return this.call(command, () => {
      this.broker.delivered.push(...this.held.splice(0));
      return { outcome: 'committed' } as const;
    });
  }

  rollback(command = 'rollback') {
    return this.call(command, () => void this.held.splice(0));
  }

  abandon(error: unknown) {
    if (this.isLost || this.#isReleased) return;
    this.isLost = true;
    this.host.lost(error);
  }

  release() {
    this.#isReleased = true;
    this.broker.out--;
  }
}

export const TWO_PHASE: TwoPhaseParticipant<Channel> = {
  demarcation: {
    start: (channel, _xid, definition) => channel.call('start', () => channel.begin(definition)),
    end: (channel) => channel.call('end', () => undefined),
    commit: (channel) => channel.commit('commit in one phase'),
    rollback: (channel) => channel.rollback('abort'),
  },
  prepare: (channel, xid) =>
    channel.call('prepare', () => {
      if (channel.held.length === 0) return { outcome: 'read-only' };
      channel.broker.prepared.set(keyOf(xid), { xid, messages: channel.held.splice(0) });
      return { outcome: 'prepared' };
    }),
  finish: (channel, xid, decision) =>
    channel.call(`${decision} prepared`, () => {
      const { prepared, delivered } = channel.broker;
      const branch = prepared.get(keyOf(xid));
      if (!branch) return 'not-found';
      prepared.delete(keyOf(xid));
      if (decision === 'commit') delivered.push(...branch.messages);
      return decision;
    }),
  listPrepared: (channel) =>
    channel.call('list', () => [...channel.broker.prepared.values()].map(({ xid }) => xid)),
  serverOf: async ({ broker }) => ({ server: broker.name, isReplica: false }),
};

/** `flaws` replace members of its `twoPhase`. */
export function adapterFor(broker: Broker, flaws = {}, options = {}) {
  const adapter: TwoPhaseAdapter<Channel> = {
    name: 'Broker',
    isolationLevels: [],
    twoPhase: { ...TWO_PHASE, ...flaws },
    async connect(host) {
      if (broker.isDown) throw new Error('The broker is down.');
      return new Channel(broker, host);
    },
    ...options,
  };
  return adapter;
}

export const send = (adapter: TwoPhaseAdapter<Channel>, id: number) =>
  statement(adapter, (channel) => channel.send(id));
