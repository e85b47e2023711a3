import type { Profiler } from 'node:inspector';
import path from 'node:path';
import type { Profile } from '../measure/measure-database.js';
import { figure, table } from './format.js';

const SHOWN = 30;

/** Blocks of Markdown: the functions in which a profile spent most time, their callees left out. */
export function hotSpots(name: string, { samples, transactions }: Profile): string[] {
  const places = new Map(samples.nodes.map(({ id, callFrame }) => [id, placeOf(callFrame)]));
  const micros = new Map<string, number>();
  for (const [index, id] of samples.samples!.entries()) {
    const place = places.get(id)!;
    micros.set(place, (micros.get(place) ?? 0) + samples.timeDeltas![index]);
  }
  const rows = [...micros]
    .sort(([, a], [, b]) => b - a)
    .slice(0, SHOWN)
    .map(([place, total]) => [place, figure(total / transactions)]);
  return [`## Profile: ${name}`, table(['Function', 'Own µs a transaction'], rows)];
}

function placeOf({ functionName, url, lineNumber }: Profiler.ProfileNode['callFrame']): string {
  const file = path.join(path.basename(path.dirname(url)), path.basename(url));
  return `${functionName || '(anonymous)'}${url && ` ${file}:${lineNumber + 1}`}`;
}
