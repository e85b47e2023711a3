import type { Contender } from '../contender.js';
import { generatePrismaClient } from './prisma-client.js';

export const ORM_DATABASE_IDS = ['postgresql', 'mysql'] as const;

export type OrmDatabaseId = (typeof ORM_DATABASE_IDS)[number];
export type OrmId = 'typeorm' | 'prisma' | 'mikro-orm' | 'sequelize' | 'kysely' | 'knex' | 'drizzle';

interface Orm {
  readonly title: string;
  /** The first is the baseline: the ORM's own transaction. */
  readonly contenders: readonly Contender[];
}

const TYPEORM_PEERS: readonly Contender[] = [
  {
    id: 'typeorm-transactional',
    kind: 'library',
    label: 'typeorm-transactional',
    module: 'orms/typeorm-transactional',
  },
  { id: 'nestjs-cls', kind: 'library', label: '@nestjs-cls/transactional', module: 'orms/nestjs-cls' },
];

export const ORMS: Record<OrmId, Orm> = {
  typeorm: orm('TypeORM', 'orms/typeorm', { peers: TYPEORM_PEERS }),
  prisma: orm('Prisma', 'orms/prisma', { setUp: generatePrismaClient }),
  'mikro-orm': orm('MikroORM', 'orms/mikro-orm'),
  sequelize: orm('Sequelize', 'orms/sequelize'),
  kysely: orm('Kysely', 'orms/kysely'),
  knex: orm('Knex', 'orms/knex'),
  drizzle: orm('Drizzle', 'orms/drizzle'),
};

export const ORM_IDS = Object.keys(ORMS) as OrmId[];

function orm(
  title: string,
  module: string,
  { peers = [], setUp }: Pick<Contender, 'setUp'> & { peers?: readonly Contender[] } = {},
): Orm {
  return {
    title,
    contenders: [
      { id: 'own', kind: 'library', label: `${title}'s own transaction`, module, setUp },
      ...peers,
      { id: 'ours', kind: 'ours', label: `ours on ${title}`, module, opener: 'openJoined', setUp },
    ],
  };
}
