import { joinPrisma } from '../../../lib/integrations/prisma';
import type { TransactionOptions } from '../../../lib';
import { afterSpec, manage } from '../../support/clean-up';
import { boom } from '../../support/observe';
import { adapterFor, onEachServer, type OrmServer } from '../orm/fixture';
import { generated } from './client';
import { clientOn } from './subject';

export const fail = () => Promise.reject(boom);

/** A row of `wallet`, as `create()` takes it. */
export const wallet = (id: number, balance = 0) => ({ data: { id, balance } });

/** A nested write, which takes a statement for the author and one for the books. */
export const author = (name: string, ...books: number[]) => ({
  data: { name, books: { create: books.map((id) => ({ id })) } },
});

interface Setup {
  max?: number;
  defaults?: TransactionOptions;
  /** The options of the `PrismaClient`. */
  client?: object;
  /** The options of the driver's pool. */
  pool?: object;
}

/** A joined client, and the statements that it logs. */
export async function open(server: OrmServer, { max = 4, defaults, client, pool }: Setup = {}) {
  const site = server.site(max);
  const db = adapterFor(site, pool);
  const { tm } = manage(db, defaults);
  const prisma = await clientOn(site, db.pool, { log: [{ emit: 'event', level: 'query' }], ...client });
  const logged: string[] = [];
  prisma.$on('query', ({ query }) => logged.push(query));
  return { db, tm, prisma: joinPrisma(prisma, tm), logged };
}

/** A group of specs on each server, which also has the empty tables of the models `author` and `book`. */
export function describePrisma(title: string, body: (server: OrmServer) => void) {
  onEachServer(title, (server) => {
    const serial = server.dialect === 'pg' ? 'serial' : 'int auto_increment';
    before(async () => {
      await generated(server.site().dialect);
      await server.look(
        `create table if not exists prisma_author (id ${serial} primary key, name varchar(20) not null unique)`,
      );
      await server.look(
        'create table if not exists prisma_book (id int primary key, author_id int not null)',
      );
    });
    beforeEach(() =>
      afterSpec('data', async () => {
        for (const table of ['prisma_book', 'prisma_author']) await server.look(`delete from ${table}`);
      }),
    );
    body(server);
  });
}

/** The committed names of the authors. */
export const authors = async ({ look }: OrmServer) =>
  (await look('select name from prisma_author order by name')).map(({ name }) => name);
