import { median, pairedRatio, quantile, sum } from './statistics.mjs';

/** Gives each entrant a turn in every round, and compares each with the first entrant. */
export async function measureCell(cell, entrants, progress) {
  const turns = entrants.map(() => []);
  for (let round = 0; round < cell.rounds; round++) {
    progress.show(`${cell.workload}, ${cell.link}, concurrency ${cell.concurrency}`);
    // However few the rounds, the first place goes all the way round the entrants.
    const first = round * Math.max(1, Math.floor(entrants.length / cell.rounds));
    for (let place = 0; place < entrants.length; place++) {
      const index = (first + place) % entrants.length;
      turns[index].push(await entrants[index].turn(cell));
    }
    progress.advance();
  }

  const baseline = turns[0].map(rateOf);
  const results = entrants.map(({ contender }, index) => [contender.id, summarise(turns[index], baseline)]);
  return { ...cell, results: Object.fromEntries(results) };
}

const rateOf = ({ transactions, elapsedMs }) => (transactions / elapsedMs) * 1000;

function summarise(turns, baseline) {
  const rates = turns.map(rateOf);
  const latencies = turns.flatMap((turn) => turn.latencies);
  return {
    ratio: pairedRatio(rates, baseline),
    perSecond: median(rates),
    p50Ms: quantile(latencies, 0.5),
    p99Ms: quantile(latencies, 0.99),
    cpuMicros: median(turns.map((turn) => turn.cpuMicros / turn.transactions)),
    transactions: sum(turns.map((turn) => turn.transactions)),
    rates,
  };
}
