/** `npm run bench:overhead -- [--smoke]`: what the library adds to a subscription, and to a large statement. */
import { parseArgs } from 'node:util';
import { compareLargeStatements } from './large-statements';
import { compareSubscriptions } from './subscriptions';

const { smoke } = parseArgs({ options: { smoke: { type: 'boolean', default: false } } }).values;

compareSubscriptions(smoke ? 1 : 15);
void compareLargeStatements(smoke ? 1 : 9);
