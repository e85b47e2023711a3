import { parseArgs, type ParseArgsConfig } from 'node:util';
import { CONTENDERS } from './contenders/catalogue.js';
import { ORM_IDS } from './contenders/orms/catalogue.js';
import { DATABASE_IDS } from './databases/catalogue.js';
import { MICRO_IDS } from './micro/catalogue.js';
import { WORKLOAD_IDS } from './workloads/catalogue.js';
import { LANES } from './workloads/orders.js';

export class UsageError extends Error {}

interface Parser<Value> {
  /** What it takes, in words. */
  readonly valid: string;
  /** Gives nothing for text that is not valid. */
  parse(text: string): Value | undefined;
}

type FlagName = keyof typeof FLAGS;

/** The flags that were given, by name. */
export type Flags = { readonly [Name in FlagName]?: ReturnType<(typeof FLAGS)[Name]['parse']> } & {
  readonly profile?: boolean;
  readonly smoke?: boolean;
  readonly help?: boolean;
};

const CONTENDER_IDS = new Set(Object.values(CONTENDERS).flatMap((list) => list.map(({ id }) => id)));

const FLAGS = {
  database: {
    help: 'which databases (mongodb and those of xa run only if named)',
    ...listOf(oneOf(DATABASE_IDS)),
  },
  only: { help: 'which contenders, besides the baseline', ...listOf(oneOf([...CONTENDER_IDS])) },
  workload: { help: 'which workloads, if not transfer and withdrawal', ...listOf(oneOf(WORKLOAD_IDS)) },
  link: { help: 'which links to the server', ...listOf(oneOf(['loopback', '2ms'])) },
  concurrency: { help: 'transactions at a time, if not 8', ...listOf(wholeNumber(LANES)) },
  orm: { help: 'which ORMs, each joined against its own transaction', ...listOf(oneOf(['all', ...ORM_IDS])) },
  micro: { help: 'which micro-benchmarks', ...listOf(oneOf(['all', ...MICRO_IDS])) },
  budget: { help: "each contender's share of a cell's time", ...seconds(60) },
  rounds: { help: 'a fixed number of turns for each contender, in place of a budget', ...wholeNumber(1000) },
  seconds: { help: 'length of a turn', ...seconds(60) },
  'warm-up': { help: "length of each contender's warm-up", ...seconds(60) },
};

export const USAGE = [
  'Usage: npm run bench -- [flags]',
  '',
  ...Object.entries(FLAGS).map(([name, { help, valid }]) => `  --${name.padEnd(12)} ${help}: ${valid}`),
  '  --profile      after each cell, takes a CPU profile of each contender but the baseline',
  '  --smoke        checks only that everything runs and that the data agree',
  '  --help',
  '',
  'The ORMs are timed only with --orm, and the micro-benchmarks only with --micro. Either leaves out the other contenders.',
  '',
  '  npm run bench -- --database postgresql --only ours-batch --link loopback --profile',
  '  npm run bench -- --orm typeorm --database postgresql',
].join('\n');

export function parseFlags(args: string[]): Flags {
  const options: ParseArgsConfig['options'] = {
    ...Object.fromEntries(Object.keys(FLAGS).map((name) => [name, { type: 'string', multiple: true }])),
    profile: { type: 'boolean' },
    smoke: { type: 'boolean' },
    help: { type: 'boolean' },
  };
  let values: Record<string, unknown>;
  try {
    ({ values } = parseArgs({ args, options }));
  } catch (error) {
    throw new UsageError((error as Error).message);
  }
  return Object.fromEntries(
    Object.entries(values).map(([name, given]) => [
      name,
      name in FLAGS ? read(name as FlagName, (given as string[]).join()) : given,
    ]),
  );
}

function read(name: FlagName, text: string): Flags[FlagName] {
  const value = FLAGS[name].parse(text);
  if (value === undefined)
    throw new UsageError(`--${name} cannot be '${text}'. It takes ${FLAGS[name].valid}.`);
  return value;
}

function oneOf<const Name extends string>(names: readonly Name[]): Parser<Name> {
  return { valid: names.join(', '), parse: (text) => names.find((name) => name === text) };
}

function wholeNumber(max: number): Parser<number> {
  return {
    valid: `a whole number from 1 to ${max}`,
    parse: (text) => (/^[1-9]\d*$/.test(text) && Number(text) <= max ? Number(text) : undefined),
  };
}

function seconds(max: number): Parser<number> {
  return {
    valid: `seconds, above 0 and up to ${max}`,
    parse: (text) => (Number(text) > 0 && Number(text) <= max ? Number(text) : undefined),
  };
}

function listOf<Item>({ valid, parse }: Parser<Item>): Parser<Item[]> {
  return {
    valid: `${valid} (or several, with commas)`,
    parse(text) {
      const items = text.split(',').map(parse);
      return items.every((item) => item !== undefined) ? [...new Set(items)] : undefined;
    },
  };
}
