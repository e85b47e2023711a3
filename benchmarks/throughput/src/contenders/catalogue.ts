import type { DatabaseId } from '../databases/catalogue.js';
import type { Contender } from './contender.js';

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
    { id: 'postgres.js', kind: 'library', label: 'postgres.js (prepares by default)', module: 'postgres-js' },
    { id: 'kysely', kind: 'library', label: 'Kysely', module: 'kysely' },
    { id: 'knex', kind: 'library', label: 'Knex', module: 'knex' },
    { id: 'typeorm', kind: 'library', label: 'typeorm-transactional', module: 'typeorm-transactional' },
    { id: 'nestjs-cls', kind: 'library', label: '@nestjs-cls/transactional (TypeORM)', module: 'nestjs-cls' },
    { id: 'ours', kind: 'ours', label: 'ours, defaults', module: 'pg-ours' },
    {
      id: 'ours-prepare',
      kind: 'ours',
      label: 'ours, prepare',
      module: 'pg-ours',
      options: { adapter: { prepare: true } },
    },
    {
      id: 'ours-pipeline',
      kind: 'ours',
      label: 'ours, pipeline',
      module: 'pg-ours',
      options: { pool: { pipeline: true } },
    },
    {
      id: 'ours-pipeline-prepare',
      kind: 'ours',
      label: 'ours, pipeline and prepare',
      module: 'pg-ours',
      options: { pool: { pipeline: true }, adapter: { prepare: true } },
    },
  ],
  mysql: [
    { id: 'mysql2', kind: 'by-hand', label: 'mysql2 by hand', module: 'mysql-by-hand' },
    { id: 'ours', kind: 'ours', label: 'ours, defaults', module: 'mysql-ours' },
  ],
  mongodb: [
    { id: 'mongodb', kind: 'by-hand', label: "the driver's withTransaction", module: 'mongodb-driver' },
    { id: 'ours', kind: 'ours', label: 'ours, defaults', module: 'mongodb-ours' },
  ],
  xa: XA,
  'xa-durable': XA,
};
