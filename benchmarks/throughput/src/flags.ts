import { parseArgs } from 'node:util';
import { CONTENDERS } from './contenders/catalogue.mjs';
import { MICRO_BENCHMARKS } from './micro/catalogue.mjs';
import { WORKLOADS } from './workloads/catalogue.mjs';
import { LANES } from './workloads/orders.mjs';

export class UsageError extends Error {}

const CONTENDER_IDS = new Set(Object.values(CONTENDERS).flatMap((list) => list.map(({ id }) => id)));

const FLAGS = {
  database: {
    help: 'which databases (those of xa run only if named)',
    ...listOf(oneOf(Object.keys(CONTENDERS))),
  },
  only: { help: 'which contenders, besides the baseline', ...listOf(oneOf([...CONTENDER_IDS])) },
  workload: { help: 'which workloads', ...listOf(oneOf(Object.keys(WORKLOADS))) },
  link: { help: 'which links to the server', ...listOf(oneOf(['loopback', '2ms'])) },
  concurrency: { help: 'transactions at a time', ...listOf(wholeNumber(LANES)) },
  micro: { help: 'which micro-benchmarks', ...listOf(oneOf(['all', ...Object.keys(MICRO_BENCHMARKS)])) },
  rounds: { help: 'rounds in each cell', ...wholeNumber(1000) },
  seconds: { help: 'length of a turn', ...seconds(60) },
  'warm-up': { help: "length of each contender's warm-up", ...seconds(60) },
};

export const USAGE = [
  'Usage: npm run bench -- [flags]',
  '',
  ...Object.entries(FLAGS).map(([name, { help, valid }]) => `  --${name.padEnd(12)} ${help}: ${valid}`),
  '  --smoke        checks only that everything runs and that the data agree',
  '  --help',
  '',
  "A filter leaves out the micro-benchmarks, and --micro alone the databases. Only a run with no flags draws the docs' chart.",
  '',
  '  npm run bench -- --database postgresql --only ours --workload transfer --concurrency 8 --link loopback',
].join('\n');

/** The flags that were given, by name. */
export function parseFlags(args) {
  const options = {
    ...Object.fromEntries(Object.keys(FLAGS).map((name) => [name, { type: 'string', multiple: true }])),
    smoke: { type: 'boolean' },
    help: { type: 'boolean' },
  };
  let values;
  try {
    ({ values } = parseArgs({ args, options }));
  } catch (error) {
    throw new UsageError(error.message);
  }
  return Object.fromEntries(
    Object.entries(values).map(([name, given]) => [name, name in FLAGS ? read(name, given.join()) : given]),
  );
}

function read(name, text) {
  const value = FLAGS[name].parse(text);
  if (value === undefined)
    throw new UsageError(`--${name} cannot be '${text}'. It takes ${FLAGS[name].valid}.`);
  return value;
}

function oneOf(names) {
  return { valid: names.join(', '), parse: (text) => names.find((name) => name === text) };
}

function wholeNumber(max) {
  return {
    valid: `a whole number from 1 to ${max}`,
    parse: (text) => (/^[1-9]\d*$/.test(text) && Number(text) <= max ? Number(text) : undefined),
  };
}

function seconds(max) {
  return {
    valid: `seconds, above 0 and up to ${max}`,
    parse: (text) => (Number(text) > 0 && Number(text) <= max ? Number(text) : undefined),
  };
}

function listOf({ valid, parse }) {
  return {
    valid: `${valid} (or several, with commas)`,
    parse(text) {
      const items = text.split(',').map(parse);
      return items.includes(undefined) ? undefined : [...new Set(items)];
    },
  };
}
