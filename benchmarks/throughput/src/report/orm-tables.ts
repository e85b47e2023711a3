import type { OrmResult, OrmsResult } from '../measure/measure-orms.js';
import type { Run } from '../run.js';
import { headingOf, table, whole, withInterval } from './format.js';
import { inReadingOrder } from './tables.js';

/** Blocks of Markdown: for each database, one table of all its ORMs, as the docs have it. */
export function ormTables({ orms }: Run): string[] {
  return orms.flatMap((database) => [
    `## A find-and-save transfer on ${database.title}`,
    table(headerOf(database), database.contests.flatMap(rowsOf)),
  ]);
}

function headerOf({ contests: [{ cells }] }: OrmsResult): string[] {
  return ['Contender', 'Round trips', ...inReadingOrder(cells).map(headingOf), 'Client CPU µs'];
}

/** The processor time is that of the first column. */
function rowsOf({ contenders, cells }: OrmResult): string[][] {
  const columns = inReadingOrder(cells);
  return contenders.map(({ id, label, roundTrips }, index) => [
    label,
    String(roundTrips.transfer),
    ...columns.map(({ results }) =>
      index === 0 ? `${whole(results[id].perSecond)}/s` : withInterval(results[id].ratio),
    ),
    whole(columns[0].results[id].cpuMicros),
  ]);
}
