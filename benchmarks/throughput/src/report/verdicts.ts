import { figure, table } from './format.js';
import type { Judgement } from './targets.js';

/** Blocks of Markdown for what `judge()` found. */
export function verdicts({ targets, losses }: Judgement): string[] {
  const targetRows = targets.map(({ name, goal, measured, isMet, isClose }) => [
    name,
    goal,
    measured,
    `${isMet ? 'met' : 'missed'}${isClose ? ', within the interval' : ''}`,
  ]);
  const lossRows = losses.map(({ cell, ours, ahead }) => {
    const list = (isClear: boolean) =>
      ahead
        .filter(({ ratio }) => ratio.low > ours.ratio.high === isClear)
        .map(({ label, ratio }) => `${label} ${figure(ratio.value)}×`)
        .join('; ');
    return [cell, `${ours.label} ${figure(ours.ratio.value)}×`, list(true), list(false)];
  });

  return [
    ...section(
      'Targets',
      'Throughput is that of the transfer at concurrency 8, over the baseline.',
      ['Target', 'Goal', 'Measured', 'Verdict'],
      targetRows,
    ),
    ...section(
      'Where another is ahead of ours',
      'The rivals are the libraries and the hand-written code. A lead is clear if the two intervals do not overlap.',
      ['Cell', 'Ours', 'Clearly ahead', 'Perhaps ahead'],
      lossRows,
    ),
  ];
}

const section = (title: string, note: string, header: string[], rows: string[][]): string[] =>
  rows.length === 0 ? [] : [`## ${title}`, note, table(header, rows, { labels: header.length })];
