import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** From the bottom up. A folder of `lib/` may import only from those before it. */
const LAYERS = [
  'context',
  'timing',
  'options',
  'adapter',
  'events',
  'connection',
  'transaction',
  'statement',
  'manager',
  'operators',
  'batches',
  'sql',
  'stand-in',
  'routing',
  'decorator',
];

/** Each may import from every layer and from its own driver, but not from another of these. */
const ENTRY_POINTS = {
  pg: 'pg',
  mysql: 'mysql2',
  mongodb: 'mongodb',
  amqp: 'amqplib',
  testing: undefined,
  nestjs: '@nestjs/*',
  otel: '@opentelemetry/*',
  xa: undefined,
  outbox: undefined,
};

export default defineConfig(
  { ignores: ['dist'] },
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
  [...LAYERS, ...Object.keys(ENTRY_POINTS)].map((layer, index) => {
    const others = Object.entries(ENTRY_POINTS).filter(([name]) => name !== layer);
    const above = [...LAYERS.slice(index + 1), ...others.map(([name]) => name)].map((name) => `**/${name}/*`);
    const group = ['**/index', ...above, ...others.flatMap(([, driver]) => driver ?? [])];
    return {
      files: [`lib/${layer}/**/*.ts`],
      rules: {
        'no-restricted-imports': ['error', { patterns: [{ group, message: 'Imports point down.' }] }],
      },
    };
  }),
  {
    files: ['lib/{connection,transaction,statement,manager}/*.ts'],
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
