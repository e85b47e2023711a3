/** `npm run soak -- [--transfers 100000] [--kills 200] [--messages 10000] [--seed 1] [--only postgresql]` */
import { parseArgs } from 'node:util';
import { eachDatabase } from '../each-database';
import { BANKS } from './banks';
import { jmsIsMissing, soakJms } from './jms/soak';
import { messagesIsMissing, soakMessages } from './messages/soak';
import { soak } from './soak';
import { soakXa, xaIsMissing } from './xa/soak';

const { values } = parseArgs({
  options: {
    transfers: { type: 'string', default: '100000' },
    kills: { type: 'string', default: '200' },
    messages: { type: 'string', default: '10000' },
    seed: { type: 'string', default: '1' },
    only: { type: 'string' },
  },
});

function wholeNumber(flag: 'transfers' | 'kills' | 'messages', least: number, most: number): number {
  const number = Number(values[flag]);
  if (Number.isInteger(number) && number >= least && number <= most) return number;
  throw new TypeError(`--${flag} takes a whole number from ${least} to ${most}.`);
}

const { seed, only } = values;
const transfers = wholeNumber('transfers', 3_000, 10_000_000);
const kills = wholeNumber('kills', 20, 20_000);
const messages = wholeNumber('messages', 1_000, 1_000_000);

const SOAKS = {
  ...Object.fromEntries(
    Object.entries(BANKS).map(([name, kind]) => [
      name,
      { isMissing: kind.isMissing, run: () => soak(kind, { transfers, seed }) },
    ]),
  ),
  xa: { isMissing: xaIsMissing, run: () => soakXa({ kills, seed }) },
  jms: { isMissing: jmsIsMissing, run: () => soakJms({ kills, seed }) },
  'messages-from-postgresql': {
    isMissing: messagesIsMissing,
    run: () => soakMessages('postgresql', { messages, seed }),
  },
  'messages-from-mysql': {
    isMissing: messagesIsMissing,
    run: () => soakMessages('mysql', { messages, seed }),
  },
};

void eachDatabase(
  SOAKS,
  { only, timeout: 120_000 + transfers * 10 + kills * 3_000 + messages * 50 },
  ({ run }) => run(),
);
