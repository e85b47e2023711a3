import type { TwoPhaseParticipant, Xid } from '../../core/adapter/two-phase';
import { BrokerRefusedError } from './activemq-errors';
import type { ActiveMqSession } from './activemq-session';
import { type Draft, OPERATION, recordOf } from './openwire/records';
import { isUnknownTransaction } from './refusals';

const FORMAT_ID = 1;

/** The name of a broker that was given none. */
const DEFAULT_BROKER_NAME = 'localhost';

function transactionIdOf({ gtrid, bqual }: Xid): Draft {
  return {
    kind: 'XaTransactionId',
    formatId: FORMAT_ID,
    globalId: Buffer.from(gtrid, 'latin1'),
    branchQualifier: Buffer.from(bqual, 'latin1'),
  };
}

/** XA over OpenWire. A prepared branch belongs to the broker, so any connection can finish it. */
export const TWO_PHASE: TwoPhaseParticipant<ActiveMqSession> = {
  demarcation: {
    start: (session, xid, definition) => session.beginBranch(transactionIdOf(xid), definition),
    // The work goes to the broker with the prepare or the commit, which can then answer a refusal with 'rolled-back'.
    end: () => Promise.resolve(),
    commit: (session) => session.commit(),
    rollback(session) {
      session.rollback();
      return Promise.resolve();
    },
  },

  prepare: (session) => session.prepare(),

  async finish(session, xid, decision) {
    const connection = await session.coordinate();
    const operation = decision === 'commit' ? OPERATION.commitTwoPhase : OPERATION.rollback;
    try {
      await connection.request(
        connection.transactionCommand(operation, transactionIdOf(xid), `the ${decision}`),
      );
    } catch (error) {
      if (isUnknownTransaction(error)) return 'not-found';
      throw error;
    }
    session.finished(decision === 'commit');
    return decision;
  },

  async listPrepared(session) {
    const connection = await session.coordinate();
    const action = 'to list its prepared branches';
    const list = await connection.request(
      connection.transactionCommand(OPERATION.recover, undefined, action),
    );
    if (list?.kind !== 'DataArrayResponse') throw new BrokerRefusedError(`ActiveMQ failed ${action}.`);
    return (list.data ?? []).flatMap((item) => {
      const id = recordOf(item, ['XaTransactionId']);
      if (id?.formatId !== FORMAT_ID || !id.globalId || !id.branchQualifier) return [];
      return { gtrid: id.globalId.toString('latin1'), bqual: id.branchQualifier.toString('latin1') };
    });
  },

  // The broker's id is made anew at each start, and its address changes with a failover. Its name stays.
  async serverOf(session) {
    const { name, isReplica } = (await session.coordinate()).broker;
    return { server: name, isReplica };
  },

  async inspect(session) {
    const { name } = (await session.coordinate()).broker;
    const warning =
      `is a broker with the default name "${name}". Recovery tells brokers apart by name, so give each one that has ` +
      'its own store its own brokerName.';
    return { blocker: undefined, warnings: name === DEFAULT_BROKER_NAME ? [warning] : [] };
  },
};
