/** Prisma's client is generated when the benchmark runs, into `build`, so its type is written out here. */
import { execFile } from 'node:child_process';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import type { Account } from '../../workloads/find-and-save.js';
import { isPostgres } from './drivers.js';

type Provider = 'postgresql' | 'mysql';

export interface PrismaModels {
  readonly account: {
    findUniqueOrThrow(query: { where: Pick<Account, 'id'> }): Promise<Account>;
    update(query: { where: Pick<Account, 'id'>; data: Partial<Account> }): Promise<Account>;
  };
  $executeRaw(template: TemplateStringsArray, ...values: unknown[]): Promise<number>;
  $queryRaw(template: TemplateStringsArray, ...values: unknown[]): Promise<unknown>;
}

export interface PrismaClient extends PrismaModels {
  $transaction<T>(work: (models: PrismaModels) => Promise<T>): Promise<T>;
  $transaction(batch: Promise<unknown>[]): Promise<unknown[]>;
  $connect(): Promise<void>;
  $disconnect(): Promise<void>;
}

const require = createRequire(import.meta.url);

/** With these, Prisma neither looks for updates nor downloads its schema engine, which generating does not need. */
const OFFLINE = { CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: '/bin/true' };

const generations: Partial<Record<Provider, Promise<void>>> = {};

/** Once in a run, because a contender may be loading the client while another is set up. */
export function generatePrismaClient(url: string): Promise<void> {
  const provider = isPostgres(url) ? 'postgresql' : 'mysql';
  return (generations[provider] ??= generate(provider));
}

async function generate(provider: Provider): Promise<void> {
  const schema = fileURLToPath(new URL(`../../../prisma/${provider}.prisma`, import.meta.url));
  await promisify(execFile)(
    process.execPath,
    [require.resolve('prisma/build/index.js'), 'generate', '--schema', schema],
    { env: { ...process.env, ...OFFLINE } },
  );
}

export function createPrismaClient(provider: Provider, adapter: object): PrismaClient {
  const generated = require(`../../../build/prisma/${provider}/index.js`);
  // On a busy machine, the defaults of 2 and 5 seconds would fail a transaction that is only slow.
  return new generated.PrismaClient({ adapter, transactionOptions: { maxWait: 30_000, timeout: 30_000 } });
}
