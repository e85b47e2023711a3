/** Generates Prisma's client for each server, the first time that a spec needs it. */
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { promisify } from 'node:util';
import type { Site } from '../orm/fixture';

type Dialect = Site['dialect'];

const load = createRequire(__filename);

/** Git, ESLint and Prettier all skip a folder of this name. */
const CACHE = path.join(__dirname, 'node_modules');

const schemaFor = (dialect: Dialect) => `
generator client {
  provider = "prisma-client-js"
  output   = "./client"
}

datasource db {
  provider = "${dialect === 'pg' ? 'postgresql' : 'mysql'}"
}

model wallet {
  id      Int @id
  balance Int
}

model sample {
  id    Int       @id
  at    DateTime? @db.${dialect === 'pg' ? 'Timestamptz' : 'DateTime'}(3)
  big   BigInt?
  price Decimal?  @db.Decimal(20, 2)
  data  Json?
}

model author {
  id    Int    @id @default(autoincrement())
  name  String @unique
  books book[]

  @@map("prisma_author")
}

model book {
  id       Int    @id
  authorId Int    @map("author_id")
  author   author @relation(fields: [authorId], references: [id])

  @@map("prisma_book")
}
`;

/** The generated module: `PrismaClient` and `Prisma`. */
export async function generated(dialect: Dialect) {
  const schema = schemaFor(dialect);
  const { version } = load('@prisma/client/package.json');
  const hash = createHash('sha256').update(schema).digest('hex').slice(0, 12);
  const folder = path.join(CACHE, `${dialect}-${version}-${hash}`);
  if (!fs.existsSync(folder)) await generate(schema, folder);
  return load(path.join(folder, 'client'));
}

/** The folder appears whole or not at all, since another process may be after the same one. */
async function generate(schema: string, folder: string) {
  fs.mkdirSync(CACHE, { recursive: true });
  const draft = fs.mkdtempSync(`${folder}-draft-`);
  try {
    fs.writeFileSync(path.join(draft, 'schema.prisma'), schema);
    const cli = path.join(path.dirname(load.resolve('prisma/package.json')), 'build/index.js');
    // Generating needs no schema engine, and naming any program keeps the CLI from downloading one.
    const env = { ...process.env, CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: '/bin/true' };
    await promisify(execFile)(process.execPath, [cli, 'generate', '--schema', 'schema.prisma'], {
      cwd: draft,
      env,
    });
    fs.renameSync(draft, folder);
  } catch (error) {
    if (!fs.existsSync(folder)) throw error;
  } finally {
    fs.rmSync(draft, { recursive: true, force: true });
  }
}
