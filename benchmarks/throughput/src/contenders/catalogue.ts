import type { DatabaseId } from '../databases/catalogue.js';
import type { Contender, ContenderOptions } from './contender.js';
import { generatePrismaClient } from './orms/prisma-client.js';

const PRISMA: Contender = {
  id: 'prisma',
  kind: 'library',
  label: 'Prisma, prepared',
  transferLabel: 'Prisma, batch, prepared',
  module: 'prisma',
  workloads: ['transfer', 'withdrawal'],
  setUp: generatePrismaClient,
};

/** A batch cannot branch on a result, so it has only the transfer. */
function ours(id: string, label: string, module: string, options: ContenderOptions = {}): Contender {
  return { id, kind: 'ours', label, module, options, workloads: options.batch ? ['transfer'] : undefined };
}

function limit(id: string, label: string, module: string, options?: ContenderOptions): Contender {
  return { id, kind: 'limit', label, module, options, workloads: ['transfer'] };
}

const PREPARE = { adapter: { prepare: true } };
const PIPELINE = { pool: { pipeline: true } };
const COMBINE = { mysqlAdapter: { combineStatements: true } };
const MULTIPLE = { mysqlPool: { multipleStatements: true } };

const XA: readonly Contender[] = [
  { id: 'by-hand', kind: 'by-hand', label: 'by hand, both servers at once', module: 'xa-by-hand' },
  {
    id: 'by-hand-in-turn',
    kind: 'by-hand',
    label: 'by hand, one after the other',
    module: 'xa-by-hand',
    options: { sequential: true },
  },
  { id: 'ours', kind: 'ours', label: 'ours, defaults', module: 'xa-ours' },
];

/** The contenders on each database. The first is the baseline, and runs whatever the filters say. */
export const CONTENDERS: Record<DatabaseId, readonly Contender[]> = {
  postgresql: [
    { id: 'pg', kind: 'by-hand', label: 'pg by hand', module: 'pg-by-hand' },
    {
      id: 'pg-named',
      kind: 'by-hand',
      label: 'pg by hand, named statements',
      module: 'pg-by-hand',
      options: { named: true },
    },
    {
      id: 'postgres.js',
      kind: 'library',
      label: 'postgres.js',
      transferLabel: 'postgres.js, pipelined',
      module: 'postgres-js',
    },
    {
      id: 'postgres.js-one-trip',
      kind: 'library',
      label: 'postgres.js, BEGIN to COMMIT pipelined',
      module: 'postgres-js-one-trip',
      workloads: ['transfer'],
    },
    PRISMA,
    { id: 'kysely', kind: 'library', label: 'Kysely', module: 'kysely' },
    { id: 'knex', kind: 'library', label: 'Knex', module: 'knex' },
    { id: 'typeorm', kind: 'library', label: 'typeorm-transactional', module: 'typeorm-transactional' },
    { id: 'nestjs-cls', kind: 'library', label: '@nestjs-cls/transactional (TypeORM)', module: 'nestjs-cls' },
    ours('ours', 'ours, defaults', 'pg-ours'),
    ours('ours-prepare', 'ours, prepare', 'pg-ours', PREPARE),
    { ...ours('ours-pipeline', 'ours, pipeline', 'pg-ours', PIPELINE), isOnRequest: true },
    {
      ...ours('ours-pipeline-prepare', 'ours, pipeline, prepare', 'pg-ours', { ...PIPELINE, ...PREPARE }),
      isOnRequest: true,
    },
    ours('ours-batch', 'ours, batch', 'pg-ours', { batch: true }),
    ours('ours-batch-prepare', 'ours, batch, prepare', 'pg-ours', { batch: true, ...PREPARE }),
    limit('limit', 'the limit: bare pg, one Sync', 'pg-one-trip'),
    limit('limit-prepared', 'the limit: bare pg, one Sync, prepared', 'pg-one-trip', { named: true }),
  ],
  mysql: [
    { id: 'mysql2', kind: 'by-hand', label: 'mysql2 by hand', module: 'mysql-by-hand' },
    PRISMA,
    ours('ours', 'ours, defaults', 'mysql-ours'),
    ours('ours-combine', 'ours, combineStatements', 'mysql-ours', COMBINE),
    ours('ours-batch', 'ours, batch', 'mysql-ours', { batch: true }),
    ours('ours-batch-combine', 'ours, batch, combineStatements', 'mysql-ours', { batch: true, ...COMBINE }),
    ours('ours-batch-multiple', 'ours, batch, multipleStatements', 'mysql-ours', {
      batch: true,
      ...MULTIPLE,
    }),
    limit('limit', 'the limit: bare mysql2, one text', 'mysql-one-trip'),
  ],
  mongodb: [
    { id: 'mongodb', kind: 'by-hand', label: "the driver's withTransaction", module: 'mongodb-driver' },
    { id: 'ours', kind: 'ours', label: 'ours, defaults', module: 'mongodb-ours' },
  ],
  xa: XA,
  'xa-durable': XA,
};
