/** `npm run soak -- [--transfers 100000] [--seed 1] [--only postgresql]` */
import { parseArgs } from 'node:util';
import { eachDatabase } from '../each-database';
import { BANKS } from './banks';
import { soak } from './soak';

const { values } = parseArgs({
  options: {
    transfers: { type: 'string', default: '100000' },
    seed: { type: 'string', default: '1' },
    only: { type: 'string' },
  },
});
const transfers = Number(values.transfers);
if (!Number.isInteger(transfers) || transfers < 3_000 || transfers > 10_000_000) {
  throw new TypeError('--transfers takes a whole number from 3000 to 10000000.');
}

void eachDatabase(BANKS, { only: values.only, timeout: 120_000 + transfers * 10 }, (kind) =>
  soak(kind, { transfers, seed: values.seed }),
);
