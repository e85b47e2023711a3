import { basename } from 'node:path';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** The folders of `lib/`, from the bottom up. Each may import only from those before it. */
const LAYERS = [
  'core/classification',
  'core/context',
  'core/timing',
  'core/options',
  'core/adapter',
  'core/events',
  'core/connection',
  'core/transaction',
  'core/statement',
  'core/manager',
  'core/operators',
  'core/decorator',
  'adapters/cursors',
  'adapters/sql',
  'adapters/stand-in',
  'adapters/listening',
  'adapters/relaying',
  'integrations/orm',
];

/** Each may import from every layer and from its own driver, but not from another of these. */
const LEAVES = {
  'adapters/pg': 'pg',
  'adapters/mysql': 'mysql2',
  'adapters/mongodb': 'mongodb',
  'adapters/amqp': 'amqplib',
  'adapters/activemq': undefined,
  'distributed/routing': undefined,
  'distributed/xa': undefined,
  'distributed/outbox': undefined,
  'integrations/nestjs': '@nestjs/*',
  'integrations/otel': '@opentelemetry/*',
  'integrations/typeorm': 'typeorm',
  'integrations/prisma': '@prisma/*',
  'integrations/mikro-orm': '@mikro-orm/*',
  'integrations/sequelize': 'sequelize',
  'integrations/kysely': 'kysely',
  'integrations/knex': 'knex',
  'integrations/drizzle': 'drizzle-orm',
  testing: undefined,
};

const FOLDERS = [...LAYERS, ...Object.keys(LEAVES)];

/** Lets `files` import from their own `folder` and from those in `allowed`, and from no other. */
function importing(files, folder, allowed) {
  const others = FOLDERS.filter((other) => other !== folder && !allowed.includes(other));
  const group = [
    '**/index',
    ...others.map((other) => `**/${basename(other)}/*`),
    ...others.flatMap((other) => LEAVES[other] ?? []),
  ];
  const message = 'Imports point one way: see docs/architecture.md.';
  return {
    files: [files],
    rules: { 'no-restricted-imports': ['error', { patterns: [{ group, message }] }] },
  };
}

export default defineConfig(
  { ignores: ['dist', 'benchmarks/throughput/build', 'examples/*/{build,src/generated}/**'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['**/*.ts'], extends: [tseslint.configs.recommended] },
  {
    files: ['lib/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
    },
  },
  // These two are for a folder that is not listed yet.
  importing('lib/core/**/*.ts', undefined, []),
  importing('lib/{adapters,distributed,integrations}/**/*.ts', undefined, LAYERS),
  FOLDERS.map((folder, index) => importing(`lib/${folder}/**/*.ts`, folder, LAYERS.slice(0, index))),
  // adapterOf() makes an adapter, of whichever kind the DataSource needs.
  importing('lib/integrations/typeorm/adapter-of.ts', 'integrations/typeorm', [
    ...LAYERS,
    'adapters/pg',
    'adapters/mysql',
  ]),
  {
    files: ['lib/core/{connection,transaction,statement,manager}/*.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: 'AssignmentExpression[left.type=MemberExpression] > :function',
          message:
            'V8 allocates a function that is assigned straight to a property in the old generation, where it keeps ' +
            'its whole transaction alive until a full collection. Name it first, or pass it to a method.',
        },
      ],
    },
  },
  {
    files: ['spec/**/*.ts'],
    languageOptions: { globals: globals.mocha },
    rules: {
      'no-restricted-properties': [
        'error',
        { object: 'it', property: 'only' },
        { object: 'describe', property: 'only' },
      ],
    },
  },
);
