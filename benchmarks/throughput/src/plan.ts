import { CONTENDERS } from './contenders/catalogue.mjs';
import { DATABASES } from './databases/catalogue.mjs';
import { UsageError } from './flags.mjs';
import { MICRO_BENCHMARKS } from './micro/catalogue.mjs';

export const LINKS = { loopback: 'loopback', '2ms': '2 ms' };

const CONCURRENCIES = [1, 8, 64];
const FILTERS = ['database', 'only', 'workload', 'link', 'concurrency'];

/** Over 400 pairs of cell and contender share five minutes, so only the headline cells get much of it. */
const PACES = {
  full: { warmUp: 3, headline: { rounds: 13, seconds: 0.12 }, other: { rounds: 3, seconds: 0.04 } },
  filtered: { warmUp: 6, headline: { rounds: 15, seconds: 0.3 }, other: { rounds: 5, seconds: 0.15 } },
  smoke: { warmUp: 0, headline: { rounds: 1, seconds: 0 }, other: { rounds: 1, seconds: 0 } },
};

/** The cells that a target names. */
const isHeadline = ({ workload, link, concurrency }) =>
  concurrency === 8 && (workload === 'transfer' || (workload === 'transfer-merged' && link === '2ms'));

/** What to run. A cell is one workload, on one link, at one concurrency. */
export function planFor(flags) {
  const isFiltered = FILTERS.some((name) => flags[name]);
  const pace = PACES[flags.smoke ? 'smoke' : isFiltered ? 'filtered' : 'full'];
  const usual = Object.keys(DATABASES).filter((id) => flags.smoke || !DATABASES[id].isOnRequest);
  const ids = flags.micro && !isFiltered ? [] : (flags.database ?? usual);

  const databases = ids
    .filter((id) => !flags.only || CONTENDERS[id].some((contender) => flags.only.includes(contender.id)))
    .map((id) => ({
      id,
      warmUp: flags['warm-up'] ?? pace.warmUp,
      contenders: CONTENDERS[id].filter(({ id }, index) => index === 0 || (flags.only?.includes(id) ?? true)),
      cells: cellsOf(DATABASES[id], flags, pace),
    }))
    .filter(({ cells }) => cells.length > 0);
  if (isFiltered && databases.length === 0) {
    throw new UsageError(
      'The filters leave nothing to run: no chosen database has those contenders and workloads.',
    );
  }
  return { databases, micro: microOf(flags.micro ?? (isFiltered ? [] : ['all']), flags.smoke) };
}

function cellsOf(database, flags, pace) {
  const cells = [];
  for (const workload of database.workloads.filter((id) => flags.workload?.includes(id) ?? true)) {
    for (const link of flags.link ?? Object.keys(LINKS)) {
      for (const concurrency of concurrenciesOf(workload, flags)) {
        const headline = isHeadline({ workload, link, concurrency });
        const { rounds, seconds } = { ...(headline ? pace.headline : pace.other), ...flags };
        cells.push({ workload, link, concurrency, headline, rounds, seconds });
      }
    }
  }
  // The headline cells go last, when the code is warmest.
  return cells.sort((a, b) => a.headline - b.headline);
}

function concurrenciesOf(workload, { concurrency, smoke }) {
  return concurrency ?? (smoke || workload === 'transfer-merged' ? [8] : CONCURRENCIES);
}

function microOf(ids, isSmoke) {
  return Object.entries(MICRO_BENCHMARKS)
    .filter(([id]) => ids.includes(id) || ids.includes('all'))
    .map(([id, micro]) => ({
      id,
      ...micro,
      ...(isSmoke && { sizes: micro.sizes.map((size) => size / 100), repeats: 1 }),
    }));
}
