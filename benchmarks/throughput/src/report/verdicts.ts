import { figure, table, withSpread } from './format.js';
import type { Judgement } from './targets.js';

/** Blocks of Markdown for what `judge()` found. A partial run leaves out the targets that it did not measure. */
export function verdicts({ targets, losses }: Judgement, { isPartial }: { isPartial: boolean }): string[] {
  const lossRows = losses.map(({ database, ours, cell, ahead: [first, ...others] }) => [
    `${database}, ${ours}`,
    cell,
    first.label,
    withSpread(first.lead),
    others.map(({ id, lead }) => `${id} ${figure(lead.median)}×`).join(', '),
  ]);
  const targetRows = targets
    .filter(({ measured }) => measured || !isPartial)
    .map(({ name, goal, measured, verdict, isWithinSpread }) => [
      name,
      goal,
      measured,
      isWithinSpread ? `${verdict}, within the spread` : verdict,
    ]);

  return [
    ...section(
      'Where another is ahead of ours',
      'The rivals are the libraries on PostgreSQL, and the driver elsewhere. A spread that reaches below 1 may be noise.',
      ['Ours', 'Cell', 'Fastest rival', 'Its lead', 'Also ahead'],
      lossRows,
    ),
    ...section(
      'Targets',
      'Throughput is that of the transfer at concurrency 8, over the baseline.',
      ['Target', 'Goal', 'Measured', 'Verdict'],
      targetRows,
    ),
  ];
}

const section = (title: string, note: string, header: string[], rows: string[][]): string[] =>
  rows.length === 0 ? [] : [`## ${title}`, note, table(header, rows, { labels: header.length })];
