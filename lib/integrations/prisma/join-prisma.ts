import { noop } from 'rxjs';
import {
  defaultRequestOf,
  type ReactiveTransactionManager,
} from '../../core/manager/reactive-transaction-manager';
import { databaseOfAdapter } from '../orm/find-database';
import { joinEngine } from './engine';
import { keepCauses } from './errors';
import { CALLER, type Client, originalClientOf } from './internals';
import type { Joined } from './joined';
import { joinRequests } from './requests';
import { joinTransactions } from './transactions';
import { wiringOf } from './wiring';

const joinedClients = new WeakMap<Client, Joined>();

/**
 * Makes a Prisma client, and every extension of it, join the transactions of `manager`. Its driver adapter must be
 * `new PrismaPg(db.pool)` or `new PrismaMariaDb(db.pool)`. The client is changed in place, and returned.
 *
 * @example
 * const prisma = joinPrisma(new PrismaClient({ adapter: new PrismaPg(db.pool) }), tm);
 */
export function joinPrisma<Prisma extends { $connect(): unknown; $transaction: unknown }>(
  prisma: Prisma,
  manager: ReactiveTransactionManager,
): Prisma {
  const client = originalClientOf(prisma);
  const wiring = wiringOf(client._engineConfig);
  const joined: Joined = {
    database: databaseOfAdapter(wiring.adapter, manager, CALLER),
    defaultTimeout: defaultRequestOf(manager, CALLER).options.timeout,
  };
  const earlier = joinedClients.get(client);
  if (earlier) {
    Object.assign(earlier, joined);
    return prisma;
  }

  joinedClients.set(client, joined);
  const replaced = client._engine;
  client._engine = joinEngine(client, joined, wiring.connector(joined.database, client._engineConfig));
  replaced.stop().catch(noop);
  joinRequests(client, joined);
  joinTransactions(client, joined);
  keepCauses(client._requestHandler);
  return prisma;
}
