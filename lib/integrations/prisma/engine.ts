import { ambientTransaction, ownTransaction } from './implicit-transactions';
import { recordCause } from './errors';
import {
  checkDriverAdapter,
  type Client,
  type DriverAdapter,
  type Engine,
  type EngineConfig,
} from './internals';
import type { Joined } from './joined';
import type { Connect } from './wiring';

/** The longest delay of a timer. Scopes keep the time, so Prisma's own timers must never fire. */
export const NO_LIMITS = { timeout: 2 ** 31 - 1, maxWait: 2 ** 31 - 1 };

/** What Prisma logs when it ends an implicit transaction. */
const ENDING = /^-- Implicit "(?:COMMIT|ROLLBACK)"/;

/**
 * Makes an engine like the client's own, on a driver adapter that joins. The user's driver adapter stays as it is,
 * since another client may have it too.
 */
export function joinEngine(client: Client, joined: Joined, connect: Connect): Engine {
  const { adapter, transactionOptions, logEmitter } = client._engineConfig;
  const PrismaEngine = client._engine.constructor as new (config: EngineConfig) => Engine;
  return new PrismaEngine({
    ...client._engineConfig,
    adapter: adapter && {
      provider: adapter.provider,
      adapterName: adapter.adapterName,
      connect: async () => joinAdapter(joined, ...(await connect())),
    },
    transactionOptions: { ...transactionOptions, ...NO_LIMITS },
    logEmitter: {
      // In a scope, nothing has ended.
      emit: (level, event) =>
        !(ENDING.test(event.query ?? '') && joined.database.currentScope) && logEmitter.emit(level, event),
    },
  });
}

/** Prisma's adapter still converts values and errors. */
function joinAdapter(joined: Joined, own: DriverAdapter, members: Partial<DriverAdapter>): DriverAdapter {
  checkDriverAdapter(own);
  const adapter: DriverAdapter = Object.assign(Object.create(own) as DriverAdapter, members, {
    onError: (error: unknown) => recordCause(error, () => own.onError(error)),
    async startTransaction(isolation?: string) {
      const { database } = joined;
      const scope = database.currentScope;
      return scope ? ambientTransaction(adapter, scope) : ownTransaction(adapter, database, isolation);
    },
  });
  return adapter;
}
